#pragma once

#include <map>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include <shflbw/core/shape.h>

namespace shflbw {

/// A place in a JSON document from a file. A value that is missing or of another type is an
/// InputError that gives its path, such as "the header: 'fc.weight.shape' must be a list".
class JsonValue {
 public:
  /// `what` names the document in errors.
  static JsonValue parse(std::string_view text, std::string what);

  /// False for a null too.
  bool has(const std::string& key) const;
  JsonValue operator[](const std::string& key) const;
  std::map<std::string, JsonValue> members() const;
  std::vector<JsonValue> items() const;

  bool is_object() const;
  bool is_list() const;
  std::string text() const;
  bool boolean() const;
  double number() const;
  int64_t integer() const;
  std::vector<int64_t> integers() const;
  /// One number stands for a list of one.
  std::vector<double> numbers() const;

 private:
  struct Place;
  explicit JsonValue(std::shared_ptr<const Place> place) : place_(std::move(place)) {}

  std::shared_ptr<const Place> place_;
};

/// `text` in quotes, as Json writes it. It is here because this file alone compiles the JSON
/// library.
std::string json_string(std::string_view text);

/// The JSON object `text` with each member of the object `changes` in place of its own. A null
/// removes the member, and the key "a/b" is the member b of the object a, if there is one. Where
/// nothing changes, neither does the text.
std::string with_json_members(std::string_view text, std::string_view changes);

}  // namespace shflbw
