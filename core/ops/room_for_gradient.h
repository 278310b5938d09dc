#pragma once

#include <utility>

#include <shflbw/core/tensor.h>

namespace shflbw {

/// For a backward pass that reads each entry of `saved` just before it writes that of a gradient.
/// It takes `saved` itself if nothing else holds it, which spares both memory and cache misses.
inline Tensor room_for_gradient(Tensor& saved) {
  return saved.is_sole_owner() ? std::exchange(saved, {}) : Tensor::empty_like(saved);
}

}  // namespace shflbw
