#pragma once

#include <shflbw/kernels/cpu/activations.h>

namespace shflbw::cpu {

/// What is added to the scores of attention: [B, H, T, T], where any of the first three extents may
/// be 1. A query whose keys all have minus infinity gives zeros.
struct AttentionMask {
  /// Null for none.
  const float* values = nullptr;
  Shape shape = {};
};

/// softmax(scale * Q K^T + mask) V for each head of each sequence. It works on panels, so the
/// products before and after it transpose nothing.
struct SelfAttention {
  /// [B, T, 3 * W]: each token's query, key and value, and in each of those head after head.
  Activations projections;
  int64_t heads = 1;
  float scale = 1;
  AttentionMask mask = {};
  /// [B, T, W]. It costs least in the layout of the projections.
  Activations output = {};
};

void attend(const SelfAttention& attention, const Context& context);

}  // namespace shflbw::cpu
