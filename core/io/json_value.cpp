#include <limits>

#include <nlohmann/json.hpp>

#include <shflbw/core/check.h>
#include <shflbw/core/io/json_value.h>

namespace shflbw {
namespace {

constexpr int kMaxJsonDepth = 64;

void check_json_depth(std::string_view text, std::string_view what) {
  int64_t depth = 0;
  bool quoted = false;
  for (size_t at = 0; at < text.size(); ++at) {
    const char c = text[at];
    if (c == '"') quoted = !quoted;
    if (quoted) {
      if (c == '\\') ++at;
    } else if (c == ']' || c == '}') {
      --depth;
    } else if ((c == '[' || c == '{') && ++depth > kMaxJsonDepth) {
      fail_input("{} is nested deeper than the limit of {} levels", what, kMaxJsonDepth);
    }
  }
}

bool is_int64(const nlohmann::json& value) {
  return value.is_number_unsigned() ? value.get<uint64_t>() <= std::numeric_limits<int64_t>::max()
                                    : value.is_number_integer();
}

}  // namespace

struct JsonValue::Place {
  /// Shares ownership of the whole document.
  std::shared_ptr<const nlohmann::json> value;
  std::shared_ptr<const Place> parent;
  /// At the root, the document's name.
  std::string key;

  std::string describe() const {
    std::string path;
    const Place* place = this;
    for (; place->parent; place = place->parent.get()) {
      path.insert(0, path.empty() ? place->key : place->key + '.');
    }
    return path.empty() ? place->key : fmt::format("{}: '{}'", place->key, path);
  }

  const nlohmann::json& expect(bool holds, std::string_view kind) const {
    if (!holds) fail_input("{} must be {}", describe(), kind);
    return *value;
  }

  static JsonValue child(const std::shared_ptr<const Place>& owner, const nlohmann::json& inner,
                         std::string name) {
    return JsonValue(
        std::make_shared<Place>(Place{{owner->value, &inner}, owner, std::move(name)}));
  }
};

JsonValue JsonValue::parse(std::string_view text, std::string what) {
  check_json_depth(text, what);
  auto document = std::make_shared<nlohmann::json>();
  try {
    *document = nlohmann::json::parse(text);
  } catch (const nlohmann::json::parse_error& error) {
    fail_input("{} is not valid JSON (at byte {})", what, error.byte);
  } catch (const nlohmann::json::out_of_range&) {
    fail_input("{} holds a number that is out of range", what);
  }
  return JsonValue(std::make_shared<Place>(Place{std::move(document), nullptr, std::move(what)}));
}

bool JsonValue::has(const std::string& key) const {
  const auto& object = place_->expect(place_->value->is_object(), "an object");
  return object.contains(key) && !object.at(key).is_null();
}

JsonValue JsonValue::operator[](const std::string& key) const {
  if (!has(key)) fail_input("{} lacks '{}'", place_->describe(), key);
  return Place::child(place_, place_->value->at(key), key);
}

std::map<std::string, JsonValue> JsonValue::members() const {
  const auto& object = place_->expect(place_->value->is_object(), "an object");
  std::map<std::string, JsonValue> found;
  for (auto member = object.begin(); member != object.end(); ++member) {
    found.emplace(member.key(), Place::child(place_, member.value(), member.key()));
  }
  return found;
}

std::vector<JsonValue> JsonValue::items() const {
  std::vector<JsonValue> found;
  for (const auto& item : place_->expect(place_->value->is_array(), "a list")) {
    found.push_back(Place::child(place_, item, std::to_string(found.size())));
  }
  return found;
}

bool JsonValue::is_object() const {
  return place_->value->is_object();
}

bool JsonValue::is_list() const {
  return place_->value->is_array();
}

std::string JsonValue::text() const {
  return place_->expect(place_->value->is_string(), "a string").get<std::string>();
}

bool JsonValue::boolean() const {
  return place_->expect(place_->value->is_boolean(), "true or false").get<bool>();
}

double JsonValue::number() const {
  return place_->expect(place_->value->is_number(), "a number").get<double>();
}

int64_t JsonValue::integer() const {
  return place_->expect(is_int64(*place_->value), "a whole number").get<int64_t>();
}

std::vector<int64_t> JsonValue::integers() const {
  std::vector<int64_t> numbers;
  for (const auto& item : place_->expect(place_->value->is_array(), "a list")) {
    place_->expect(is_int64(item), "a list of whole numbers");
    numbers.push_back(item.get<int64_t>());
  }
  return numbers;
}

std::vector<double> JsonValue::numbers() const {
  if (!is_list()) return {number()};
  std::vector<double> found;
  for (const JsonValue& item : items()) found.push_back(item.number());
  return found;
}

std::string json_string(std::string_view text) {
  return nlohmann::json(text).dump(-1, ' ', false, nlohmann::json::error_handler_t::replace);
}

std::string with_json_members(std::string_view text, std::string_view changes) {
  if (!JsonValue::parse(text, "the stored settings").is_object()) {
    fail_input("the stored settings must be an object");
  }
  const auto original = nlohmann::json::parse(text);
  auto object = original;
  const auto members = nlohmann::json::parse(changes);
  for (const auto& [key, value] : members.items()) {
    const nlohmann::json::json_pointer place("/" + key);
    if (!object.contains(place.parent_pointer())) continue;
    nlohmann::json& owner = object[place.parent_pointer()];
    if (!owner.is_object()) continue;
    owner.erase(place.back());
    if (!value.is_null()) owner[place.back()] = value;
  }
  return object == original ? std::string(text) : object.dump(2) + '\n';
}

}  // namespace shflbw
