#pragma once

#include <initializer_list>
#include <string>
#include <string_view>
#include <type_traits>

#include <shflbw/kernels/shape.h>

namespace shflbw {
namespace detail {

std::string shortest_text(double number);

template <class T>
std::string text_of(const T& value) {
  if constexpr (std::is_same_v<T, Shape>) {
    return to_string(value);
  } else if constexpr (std::is_floating_point_v<T>) {
    return shortest_text(value);
  } else if constexpr (std::is_integral_v<T>) {
    return std::to_string(value);
  } else {
    return std::string(value);
  }
}

[[noreturn]] void fail_contract(std::string_view message, std::initializer_list<std::string> texts);

}  // namespace detail

/// Guards a function's contract, and throws std::invalid_argument. Each {} in the message takes the
/// next number, text or shape; they print only on failure.
template <class... Args>
void require(bool holds, std::string_view message, const Args&... args) {
  if (!holds) [[unlikely]]
    detail::fail_contract(message, {detail::text_of(args)...});
}

}  // namespace shflbw
