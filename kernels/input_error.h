#pragma once

#include <stdexcept>

namespace shflbw {

/// A fault in what the user supplied: a file, a setting or a flag. The message names the file, the
/// line or key, and the fix. The command line exits with status 2 on it, and with 1 on all others.
class InputError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

}  // namespace shflbw
