#pragma once

// The CPU kernels of kernels/ on tensors, with OpenMP's threads and the engine's memory.

#include <shflbw/core/packed_kernel.h>
#include <shflbw/core/sparse/sparse_matrix.h>
#include <shflbw/kernels/cpu/packed_weight.h>

namespace shflbw::cpu {

/// The calling thread's: thread_count() threads, and a workspace that all its kernels share.
Context thread_context();

/// The bias refers to the one in `spec`.
PackOptions pack_options(const PackSpec& spec);
std::unique_ptr<PackedWeight> pack_weight(const SparseMatrix& weight, const PackSpec& spec);
/// In int8, the only type in which these kernels take a dense weight.
std::unique_ptr<PackedWeight> pack_dense_weight(const Tensor& weight, const PackSpec& spec);

/// As PackedKernel::apply, but any number of threads may call it at once.
Tensor multiply(const PackedWeight& weight, const Tensor& input, const Epilogue& epilogue);
/// For images in PyTorch's usual order: [N, C, H, W] to [N, M, H', W'].
Tensor multiply_channels_first(const PackedWeight& weight, const Tensor& images);

}  // namespace shflbw::cpu
