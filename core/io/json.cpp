#include <algorithm>
#include <cmath>

#include <fmt/core.h>

#include <shflbw/core/io/json.h>
#include <shflbw/core/io/json_value.h>

namespace shflbw {

Json::Json(double value) : literal_(std::isfinite(value) ? fmt::format("{}", value) : "null") {}

Json::Json(float value) : literal_(std::isfinite(value) ? fmt::format("{}", value) : "null") {}

Json::Json(std::string_view text) : literal_(json_string(text)) {}

Json Json::object(const Members& members) {
  Json json;
  json.kind_ = Kind::kObject;
  for (const auto& [key, value] : members) json.set(key, value);
  return json;
}

Json Json::sorted_object(const std::map<std::string, Json>& members) {
  Json json = object();
  for (const auto& [key, value] : members) {
    json.keys_.push_back(key);
    json.push(value);
  }
  return json;
}

Json Json::shape(const Shape& extents) {
  Json json;
  json.literal_ = to_string(extents);
  return json;
}

Json Json::list() {
  return std::vector<Json>();
}

Json& Json::set(const std::string& key, Json value) {
  const auto found = std::ranges::find(keys_, key);
  if (found == keys_.end()) {
    keys_.push_back(key);
    return push(std::move(value));
  }
  values_[found - keys_.begin()] = std::move(value);
  return *this;
}

Json& Json::push(Json value) {
  values_.push_back(std::move(value));
  return *this;
}

std::string Json::dump() const {
  std::string out;
  write_json(out, std::nullopt);
  return out;
}

std::string Json::compact() const {
  std::string out;
  write_json(out, std::nullopt, "");
  return out;
}

std::string Json::pretty() const {
  std::string out;
  write_json(out, 0);
  return out + "\n";
}

std::string Json::yaml() const {
  std::string out;
  write_yaml(out, 0);
  return out + "\n";
}

bool Json::is_flat() const {
  if (kind_ == Kind::kObject) return values_.empty();
  return std::ranges::all_of(values_, [](const Json& item) { return item.kind_ == Kind::kScalar; });
}

void Json::write_json(std::string& out, std::optional<size_t> indent,
                      std::string_view space) const {
  if (kind_ == Kind::kScalar) {
    out += literal_;
    return;
  }
  const bool breaks = indent && !is_flat();
  const size_t margin = indent.value_or(0);
  out += kind_ == Kind::kObject ? '{' : '[';
  for (size_t i = 0; i < values_.size(); ++i) {
    if (i > 0) out.append(",").append(breaks ? "" : space);
    if (breaks) out += "\n" + std::string(margin + 2, ' ');
    if (kind_ == Kind::kObject) out.append(json_string(keys_[i])).append(":").append(space);
    values_[i].write_json(out, breaks ? std::optional(margin + 2) : std::nullopt, space);
  }
  if (breaks) out += "\n" + std::string(margin, ' ');
  out += kind_ == Kind::kObject ? '}' : ']';
}

// Starts where the caller left off on the line, and ends without a newline.
void Json::write_yaml(std::string& out, size_t indent) const {
  if (is_flat()) {
    out += dump();
    return;
  }
  for (size_t i = 0; i < values_.size(); ++i) {
    if (i > 0) out += "\n" + std::string(indent, ' ');
    if (kind_ == Kind::kList) {
      out += "- ";
    } else {
      out += keys_[i] + (values_[i].is_flat() ? ": " : ":\n" + std::string(indent + 2, ' '));
    }
    values_[i].write_yaml(out, indent + 2);
  }
}

}  // namespace shflbw
