#pragma once

// Formatted errors. For source files only: this header includes fmt.

#include <stdexcept>
#include <string>
#include <string_view>

#include <fmt/core.h>

#include <shflbw/core/error.h>
#include <shflbw/core/shape.h>
#include <shflbw/kernels/check.h>

namespace shflbw {

/// Throws an InputError.
template <class... Args>
[[noreturn]] void fail_input(fmt::format_string<Args...> message, Args&&... args) {
  throw InputError(fmt::format(message, std::forward<Args>(args)...));
}

}  // namespace shflbw
