#pragma once

// All of the project's calls to cuBLAS.

#include <shflbw/core/backend.h>

namespace shflbw::cuda {

/// In the training precision.
void gemm(const Gemm& product);

/// output [..., M] = input [..., K] times the transpose of weight [M, K], all in the order kRows.
/// The input and the weight have the same 16-bit type; the output has that type or f32.
void multiply_halves(const Tensor& input, const Tensor& weight, const Tensor& output);

}  // namespace shflbw::cuda
