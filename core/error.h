#pragma once

#include <stdexcept>

#include <shflbw/kernels/input_error.h>

namespace shflbw {

/// A run was asked to stop, and has saved a checkpoint to resume from.
class RunStopped : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

}  // namespace shflbw
