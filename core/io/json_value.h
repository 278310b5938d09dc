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

  std::string text() const;
  bool boolean() const;
  double number() const;
  int64_t integer() const;
  std::vector<int64_t> integers() const;

 private:
  struct Place;
  explicit JsonValue(std::shared_ptr<const Place> place) : place_(std::move(place)) {}

  std::shared_ptr<const Place> place_;
};

/// Pieces of compact JSON. Bytes that are not UTF-8 become U+FFFD.
std::string json_string(std::string_view text);
/// These two take values that are JSON already.
std::string json_list(const std::vector<std::string>& values);
std::string json_object(const std::map<std::string, std::string>& members);

}  // namespace shflbw
