#pragma once

// All of the project's calls to cuBLAS and cuBLASLt.

#include <shflbw/core/backend.h>

namespace shflbw::cuda {

/// In the training precision. A batch is one call, unless its inner level is badly aligned.
void gemm(const Gemm& product);

/// output [..., M] = input [..., K] times the transpose of weight [M, K], all in the order kRows.
/// The input and the weight have the same 16-bit type; the output has that type or f32.
void multiply_halves(const Tensor& input, const Tensor& weight, const Tensor& output);

/// multiply_halves, and then a bias, a residual and a ReLU. The first two have the output's layout,
/// or are undefined.
struct FusedProduct {
  Tensor input;
  Tensor weight;
  Tensor output;
  Tensor bias;
  Tensor residual;
  bool has_relu = false;
};

/// In one call. Returns false, having done nothing, if cuBLASLt has no kernel for it.
bool try_fused_product(const FusedProduct& product);

}  // namespace shflbw::cuda
