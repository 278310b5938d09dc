#pragma once

#include <string>
#include <vector>

#include <shflbw/core/backend.h>

namespace shflbw::cuda {

Backend& backend();

/// What keeps this process from computing on its GPU; empty if nothing does.
std::string why_unusable();
std::string describe_device();
bool has_bf16_tensor_cores();
/// Throws an InputError if the GPU cannot compute as gpu_precision() says.
void require_supported_precision();

// The parts of the back end, each in a source file of its own.

void conv_forward(const Convolution& conv);
void conv_backward_input(const Convolution& conv);
void conv_backward_filters(const Convolution& conv);

std::unique_ptr<PackedKernel> pack_dense(const Tensor& weight, const PackSpec& spec);
std::unique_ptr<PackedKernel> pack_sparse(const SparseMatrix& weight, const PackSpec& spec);
std::vector<std::unique_ptr<PackedKernel>> pack_sparse_variants(const SparseMatrix& weight,
                                                                const PackSpec& spec);

}  // namespace shflbw::cuda
