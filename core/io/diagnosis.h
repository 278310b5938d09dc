#pragma once

#include <filesystem>
#include <string_view>

#include <shflbw/core/error.h>

namespace shflbw {

/// Throws an InputError if `bytes` are what a failed download leaves in place of a file: nothing,
/// a Git LFS pointer or a web page.
void refuse_placeholder(std::string_view bytes);

/// Runs `action`, putting `path` before the message of any InputError.
template <class Action>
auto naming_file(const std::filesystem::path& path, Action action) {
  try {
    return action();
  } catch (const InputError& error) {
    throw InputError(path.string() + ": " + error.what());
  }
}

}  // namespace shflbw
