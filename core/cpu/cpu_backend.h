#pragma once

#include <shflbw/core/backend.h>

namespace shflbw::cpu {

Backend& backend();

// The parts of the back end, each in a source file of its own.

void gemm(const Gemm& product);

void conv_forward(const Convolution& conv);
void conv_backward_input(const Convolution& conv);
void conv_backward_filters(const Convolution& conv);

std::unique_ptr<PackedKernel> pack_dense(const Tensor& weight, const PackSpec& spec);
std::unique_ptr<PackedKernel> pack_sparse(const SparseMatrix& weight, const PackSpec& spec);

/// Dense convolutions may leave images in oneDNN's nChw8c. Sparse kernels leave panels, whose
/// layout numbers are positive.
inline constexpr int kBlockedLayout = -8;
Tensor blocked_to_plain(const Tensor& images);
Tensor panels_to_plain(const Tensor& panels);

}  // namespace shflbw::cpu
