#pragma once

// What lies between the products of a Transformer layer, in evaluation. These kernels read and
// write tensors [..., features] in any layout, so that activations need not leave the packed
// kernels' own.

#include <shflbw/core/cuda/layouts.h>

namespace shflbw::cuda {

/// `weight` and `bias` are plain.
Tensor layer_norm(const Tensor& x, const Tensor& weight, const Tensor& bias, float epsilon,
                  Layout layout);

struct Attention {
  Tensor queries;
  /// Entries [..., features]. Any order but kRows is converted, so a pool must have that one.
  Tensor keys;
  Tensor values;
  int64_t heads = 0;
  float scale = 0;
  /// One of these i32 tensors says what a query sees. With lengths [B], queries are [B, T, D] and
  /// see the first entries of their sentence in [B, S, D]. With slots [R, S], those that they name.
  Tensor lengths;
  Tensor slots;
  /// If defined, row r of these first becomes the entry `first_new + r`, which only query r may
  /// see.
  Tensor new_keys;
  Tensor new_values;
  int64_t first_new = 0;
};

bool can_attend(int64_t head_width);
/// In one launch, for all heads. The result has the shape and the layout of the queries.
Tensor attend(const Attention& attention);

}  // namespace shflbw::cuda
