#pragma once

#include <concepts>
#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include <shflbw/core/shape.h>

namespace shflbw {

/// A JSON value to write; json_value.h reads. Members keep their order. NaN and infinity
/// become null, and bytes that are not UTF-8 become U+FFFD.
///
///   Json::object({{"top1", 91.2}, {"classes", names}}).set("count", 7).dump()
class Json {
 public:
  using Members = std::vector<std::pair<std::string, Json>>;

  /// Null.
  Json() = default;
  Json(bool value) : literal_(value ? "true" : "false") {}
  template <std::integral T>
  Json(T value) : literal_(std::to_string(value)) {}
  Json(double value);
  Json(float value);
  Json(std::string_view text);
  Json(const std::string& text) : Json(std::string_view(text)) {}
  Json(const char* text) : Json(std::string_view(text)) {}
  template <class T>
  Json(const std::optional<T>& value) : Json(value ? Json(*value) : Json()) {}
  template <class T>
  Json(const std::vector<T>& items) : kind_(Kind::kList) {
    for (const T& item : items) push(item);
  }

  static Json object(const Members& members = {});
  /// With the members in the order of their keys, as files store them.
  static Json sorted_object(const std::map<std::string, Json>& members);
  static Json list();
  /// A list that keeps its spaces in every style, as files store shapes: [2, 3].
  static Json shape(const Shape& extents);

  /// Adds or replaces a member of an object.
  Json& set(const std::string& key, Json value);
  /// Appends to a list.
  Json& push(Json value);

  /// On one line.
  std::string dump() const;
  /// On one line, without spaces.
  std::string compact() const;
  /// Indented, with a last newline.
  std::string pretty() const;
  /// An object in YAML's block style.
  std::string yaml() const;

 private:
  enum class Kind : std::uint8_t { kScalar, kList, kObject };

  bool is_flat() const;
  void write_json(std::string& out, std::optional<size_t> indent,
                  std::string_view space = " ") const;
  void write_yaml(std::string& out, size_t indent) const;

  Kind kind_ = Kind::kScalar;
  std::string literal_ = "null";
  std::vector<std::string> keys_;
  std::vector<Json> values_;
};

}  // namespace shflbw
