#pragma once

#include <bit>
#include <cstdint>
#include <cstring>
#include <string_view>

#include <shflbw/core/error.h>

namespace shflbw {

static_assert(std::endian::native == std::endian::little, "weight files are little-endian");

/// Takes values from the front of untrusted bytes. Running past the end is an InputError.
class ByteReader {
 public:
  explicit ByteReader(std::string_view bytes) : rest_(bytes) {}

  std::string_view rest() const { return rest_; }

  std::string_view take(std::uint64_t count) {
    if (count > rest_.size()) {
      throw InputError("the file is cut short or damaged; copy or download it again");
    }
    const std::string_view taken = rest_.substr(0, count);
    rest_.remove_prefix(count);
    return taken;
  }

  template <class Number>
  Number read() {
    Number value;
    const std::string_view bytes = take(sizeof value);
    std::memcpy(&value, bytes.data(), bytes.size());
    return value;
  }

  /// Up to the next line feed, which is dropped.
  std::string_view take_line() {
    const std::string_view line = take(rest_.find('\n'));
    take(1);
    return line;
  }

 private:
  std::string_view rest_;
};

}  // namespace shflbw
