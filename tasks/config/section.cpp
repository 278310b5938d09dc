#include <algorithm>
#include <cmath>
#include <cstdlib>

#include <fmt/core.h>

#include <shflbw/core/error.h>
#include <shflbw/core/text/near_names.h>
#include <shflbw/tasks/config/config.h>
#include <shflbw/tasks/config/document.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;

// The readers of single values throw an InputError that goes on from the key's name.

[[noreturn]] void reject_value(const ConfigNode& node, const std::string& expected,
                               const std::string& advice = "") {
  constexpr size_t kLongestShown = 80;
  std::string found = "'" + node.text.substr(0, kLongestShown) + "'";
  if (node.kind == ConfigNode::Kind::kNull) found = "nothing";
  if (node.kind == ConfigNode::Kind::kList) found = "a list";
  if (node.kind == ConfigNode::Kind::kMap) found = "a mapping";
  throw InputError(fmt::format("must be {}, not {}{}", expected, found, advice));
}

std::string comma_advice(const ConfigNode& node) {
  return node.text.find(',') == std::string::npos ? ""
                                                  : "; write numbers without commas, as in 0.8";
}

std::string text_value(const ConfigNode& node) {
  if (node.kind != ConfigNode::Kind::kScalar) reject_value(node, "a single value");
  return node.text;
}

bool flag_value(const ConfigNode& node) {
  const auto is = [&](const char* word) { return same_name(node.text, word); };
  if (is("true") || is("yes") || is("on")) return true;
  if (is("false") || is("no") || is("off")) return false;
  reject_value(node, "true or false");
}

int64_t integer_value(const ConfigNode& node, Range range) {
  const std::optional<int64_t> value = parse_integer(node.text);
  if (value && range.holds(static_cast<double>(*value))) return *value;
  reject_value(node, range.describe(true), comma_advice(node));
}

double number_value(const ConfigNode& node, Range range) {
  const std::optional<double> value = parse_number(node.text);
  if (value && range.holds(*value)) return *value;
  reject_value(node, range.describe(false), comma_advice(node));
}

double share_value(const ConfigNode& node, Range range) {
  const bool is_percent = node.text.ends_with('%');
  const std::string digits = node.text.substr(0, node.text.find_last_not_of("% ") + 1);
  const std::optional<double> value = parse_number(digits);
  if (value && range.holds(is_percent ? *value / 100 : *value))
    return is_percent ? *value / 100 : *value;
  const bool lacks_sign = value && !is_percent && *value > 1 && range.holds(*value / 100);
  reject_value(node, range.describe(false),
               lacks_sign ? fmt::format("; did you mean {:g} or {}%?", *value / 100, digits)
                          : comma_advice(node));
}

/// What a getter returns after a fault in a key that has no default.
double harmless_in(Range range) {
  if (range.holds(1)) return 1;
  return std::isfinite(range.low) ? range.low : range.high;
}

}  // namespace

fs::path ConfigDocument::path_in(const ConfigNode& node) const {
  std::string text = text_value(node);
  if (text.empty() || text.find('\0') != std::string::npos) reject_value(node, "a path");
  const char* home = std::getenv("HOME");
  if (home != nullptr && (text == "~" || text.starts_with("~/"))) text.replace(0, 1, home);
  const bool is_set = node.place.file == ConfigPlace::kCommandLine;
  const fs::path path =
      fs::absolute(is_set ? fs::path(text) : files.at(node.place.file).folder / text);
  // Dropping "x/.." is right only if x is no link, so the file system resolves that part.
  fs::path clean;
  for (const fs::path& part : path) {
    std::error_code error;
    if (part == ".." && fs::is_symlink(clean, error)) clean = fs::canonical(clean, error);
    if (part == "..") clean = clean.parent_path();
    if (part != ".." && part != "." && !part.empty()) clean /= part;
  }
  return clean;
}

const ConfigNode* Section::find(const std::string& key) const {
  if (std::ranges::count(state_->asked, key) == 0) state_->asked.push_back(key);
  const ConfigNode* node = state_->node ? state_->node->member(key) : nullptr;
  if (node && node->kind != ConfigNode::Kind::kNull) return node;
  state_->taken.insert(key);
  return nullptr;
}

const ConfigNode* Section::take(const std::string& key) const {
  state_->taken.insert(key);
  return find(key);
}

template <class T, class Parse>
T Section::scalar(const std::string& key, const std::optional<T>& fallback, T harmless,
                  const Parse& parse) const {
  const ConfigNode* node = take(key);
  T value = fallback.value_or(std::move(harmless));
  try {
    if (node) value = parse(*node);
  } catch (const InputError& fault) {
    fail(key, fault.what());
  }
  if (!node && !fallback) fail(key, "is required");
  if (node || state_->shows_defaults) state_->resolved[key] = [value] { return Json(value); };
  return value;
}

template <class T, class Parse>
std::vector<T> Section::list(const std::string& key, std::vector<T> fallback,
                             const Parse& parse) const {
  return scalar<std::vector<T>>(key, fallback, {}, [&](const ConfigNode& node) {
    if (node.kind != ConfigNode::Kind::kList) return std::vector<T>{parse(node)};
    std::vector<T> values;
    values.reserve(node.children.size());
    for (const ConfigNode& item : node.children) values.push_back(parse(item));
    return values;
  });
}

bool Section::has(const std::string& key) const {
  return find(key) != nullptr;
}

bool Section::has_section(const std::string& key) const {
  return has(key) && find(key)->kind == ConfigNode::Kind::kMap;
}

std::string Section::either(const std::string& first, const std::string& second) const {
  const ConfigNode* a = find(first);
  const ConfigNode* b = find(second);
  if (!a || !b) return a ? first : b ? second : "";
  take(first);
  take(second);
  if (a->place.file == b->place.file) {
    fail(second, fmt::format("cannot be given together with '{}'", first));
  }
  return b->place.file < a->place.file ? second : first;
}

bool Section::flag(const std::string& key, bool fallback) const {
  return scalar<bool>(key, fallback, false, flag_value);
}

int64_t Section::integer(const std::string& key, std::optional<int64_t> fallback,
                         Range range) const {
  return scalar<int64_t>(key, fallback, static_cast<int64_t>(harmless_in(range)),
                         [&](const ConfigNode& node) { return integer_value(node, range); });
}

double Section::number(const std::string& key, std::optional<double> fallback, Range range) const {
  return scalar<double>(key, fallback, harmless_in(range),
                        [&](const ConfigNode& node) { return number_value(node, range); });
}

double Section::share(const std::string& key, std::optional<double> fallback, Range range) const {
  return scalar<double>(key, fallback, harmless_in(range),
                        [&](const ConfigNode& node) { return share_value(node, range); });
}

std::string Section::text(const std::string& key,
                          const std::optional<std::string>& fallback) const {
  return scalar<std::string>(key, fallback, "", text_value);
}

fs::path Section::path(const std::string& key) const {
  return has(key) ? required_path(key) : fs::path();
}

fs::path Section::required_path(const std::string& key) const {
  return scalar<std::string>(key, kRequired, "", [&](const ConfigNode& node) {
    return document_->path_in(node).string();
  });
}

std::string Section::keyword(const std::string& key, const std::optional<std::string>& fallback,
                             const std::vector<std::string>& names) const {
  if (!fallback && !has(key)) fail(key, "is required: " + one_of(names));
  return scalar<std::string>(key, fallback, "", [&](const ConfigNode& node) {
    for (const std::string& name : names) {
      if (same_name(node.text, name)) return name;
    }
    reject_value(node, one_of(names), did_you_mean(node.text, names));
  });
}

std::vector<int64_t> Section::integers(const std::string& key, std::vector<int64_t> fallback,
                                       Range range) const {
  return list(key, std::move(fallback),
              [&](const ConfigNode& node) { return integer_value(node, range); });
}

std::vector<double> Section::numbers(const std::string& key, std::vector<double> fallback,
                                     Range range) const {
  return list(key, std::move(fallback),
              [&](const ConfigNode& node) { return number_value(node, range); });
}

std::vector<std::string> Section::texts(const std::string& key,
                                        std::vector<std::string> fallback) const {
  return list(key, std::move(fallback), text_value);
}

std::vector<fs::path> Section::paths(const std::string& key) const {
  if (!has(key)) return {};
  const std::vector<std::string> texts = list<std::string>(
      key, {}, [&](const ConfigNode& node) { return document_->path_in(node).string(); });
  return {texts.begin(), texts.end()};
}

std::optional<std::vector<std::vector<std::string>>> Section::text_lists(
    const std::string& key) const {
  if (!has(key) || find(key)->kind != ConfigNode::Kind::kList) return std::nullopt;
  return list<std::vector<std::string>>(key, {}, [](const ConfigNode& node) {
    if (node.kind != ConfigNode::Kind::kList) return std::vector{text_value(node)};
    std::vector<std::string> texts;
    texts.reserve(node.children.size());
    for (const ConfigNode& item : node.children) texts.push_back(text_value(item));
    return texts;
  });
}

Section Section::child(const std::string& name, const ConfigNode* node, bool shows_defaults) const {
  const std::string key = state_->prefix + name;
  SectionState& state = document_->sections[key + "."];
  state.prefix = key + ".";
  state.place = node ? node->place : state_->place;
  state.shows_defaults = shows_defaults;
  if (node && node->kind != ConfigNode::Kind::kMap) {
    document_->add_fault(key, node->place, "must be a mapping, such as {key: value}");
  } else {
    state.node = node;
  }
  return {*document_, state};
}

Section Section::section(const std::string& key) const {
  const Section inner = child(key, take(key), state_->shows_defaults);
  if (has(key) || state_->shows_defaults)
    state_->resolved[key] = [inner] { return inner.resolved(); };
  return inner;
}

Section Section::overrides(const std::string& key) const {
  const Section inner = child(key, take(key), false);
  if (has(key)) state_->resolved[key] = [inner] { return inner.resolved(); };
  return inner;
}

std::vector<Section> Section::sections(const std::string& key) const {
  const ConfigNode* node = take(key);
  if (!node) return {};
  if (node->kind != ConfigNode::Kind::kList) {
    fail(key, "must be a list, with '- ' before each item");
    return {};
  }
  std::vector<Section> items;
  items.reserve(node->children.size());
  for (const ConfigNode& item : node->children) {
    items.push_back(child(fmt::format("{}.{}", key, items.size()), &item, state_->shows_defaults));
  }
  state_->resolved[key] = [items] {
    Json list = Json::list();
    for (const Section& item : items) list.push(item.resolved());
    return list;
  };
  return items;
}

void Section::fail(const std::string& key, const std::string& message) const {
  const ConfigNode* node = take(key);
  document_->add_fault(state_->prefix + key, node ? node->place : state_->place, message);
}

bool Section::ok() const {
  return std::ranges::none_of(document_->faulty_keys, [&](const std::string& key) {
    return (key + ".").starts_with(state_->prefix);
  });
}

void Section::ignore_rest() const {
  state_->ignores_rest = true;
}

Json Section::resolved() const {
  Json object = Json::object();
  for (const std::string& key : state_->asked) {
    const auto found = state_->resolved.find(key);
    if (found != state_->resolved.end()) object.set(key, found->second());
  }
  return object;
}

}  // namespace shflbw
