#pragma once

#include <shflbw/core/backend.h>
#include <shflbw/core/sparse/mask.h>
#include <shflbw/core/training_kernel.h>

namespace shflbw::cpu {

Backend& backend();

/// Returns freed memory to the system, as after loading a model.
void release_idle_memory();
/// The same if much is idle, as when a model is gone. Otherwise it costs nothing.
void release_large_idle_memory();

// The parts of the back end, each in a source file of its own.

void gemm(const Gemm& product);

void conv_forward(const Convolution& conv);
void conv_backward_input(const Convolution& conv);
void conv_backward_filters(const Convolution& conv);

std::unique_ptr<PackedKernel> pack_dense(const Tensor& weight, const PackSpec& spec);
std::unique_ptr<PackedKernel> pack_sparse(const SparseMatrix& weight, const PackSpec& spec);
std::unique_ptr<PackedKernel> pack_dense_int8(const Tensor& weight, const PackSpec& spec);

/// For an f32 weight on the host, [M, K] or [M, C, R, S], of which it copies what the mask keeps.
std::unique_ptr<TrainingKernel> pack_for_training(const Tensor& weight, const Mask& mask,
                                                  const std::optional<ConvGeometry>& convolution);
/// Whether that kernel beats the dense products. It is a fixed rule, so that a run repeats.
bool pays_to_train_sparse(const Mask& mask);

/// Dense convolutions may leave images in this, and the other kernels leave panels.
inline constexpr Layout kBlockedLayout = {Layout::Order::kBlocks};
Tensor blocked_to_plain(const Tensor& images);
Tensor panels_to_plain(const Tensor& panels);

/// Max pooling from bytes to bytes.
Tensor max_pool_bytes(const Tensor& images, const ConvGeometry& window);

}  // namespace shflbw::cpu
