#pragma once

// What summing gradients over ranks needs from autograd. Defined in autograd.cpp.

#include <functional>

#include <shflbw/core/autograd.h>

namespace shflbw {

/// While one exists, this thread's backward() shows it each leaf's gradient as soon as nothing more
/// will be added to it.
class GradientListener {
 public:
  using Callback = std::function<void(const Tensor& gradient)>;

  explicit GradientListener(Callback on_complete);
  ~GradientListener();
  GradientListener(const GradientListener&) = delete;
  GradientListener& operator=(const GradientListener&) = delete;

 private:
  Callback on_complete_;
};

/// Gives a leaf that backward() has not reached a gradient of zeros.
void ensure_gradient(const Variable& leaf);

}  // namespace shflbw
