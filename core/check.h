#pragma once

// Formatted errors. For source files only: this header includes fmt.

#include <stdexcept>
#include <string>
#include <string_view>

#include <fmt/core.h>

#include <shflbw/core/error.h>
#include <shflbw/core/shape.h>

namespace shflbw {
namespace detail {

template <class T>
const T& printable(const T& value) {
  return value;
}
inline std::string printable(const Shape& shape) {
  return to_string(shape);
}

}  // namespace detail

/// Guards a function's contract. Shapes may be passed as they are; they print only on failure.
template <class... Args>
void require(bool holds, std::string_view message, const Args&... args) {
  if (!holds) [[unlikely]] {
    throw std::invalid_argument(fmt::format(fmt::runtime(message), detail::printable(args)...));
  }
}

/// Throws an InputError.
template <class... Args>
[[noreturn]] void fail_input(fmt::format_string<Args...> message, Args&&... args) {
  throw InputError(fmt::format(message, std::forward<Args>(args)...));
}

}  // namespace shflbw
