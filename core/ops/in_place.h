#pragma once

// Updates of f32 tensors outside the graph, on any device. Operands have equal sizes.

#include <shflbw/core/tensor.h>

namespace shflbw {

void fill(const Tensor& target, float value);

void scale(const Tensor& target, float factor);

/// target += factor * source
void add_scaled(const Tensor& target, const Tensor& source, float factor = 1);

/// target += factor * a * b
void add_product(const Tensor& target, const Tensor& a, const Tensor& b, float factor = 1);

/// Sets the entries to zero whose u8 `keep` is zero.
void zero_pruned(const Tensor& target, const Tensor& keep);

}  // namespace shflbw
