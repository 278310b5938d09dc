#pragma once

// All of the project's calls to cuDNN. The three tensors of a Convolution share one type here, and
// are in the order kRows. The memory of the filters is [M, R, S, C].

#include <shflbw/core/backend.h>

namespace shflbw::cuda {

enum class ConvPass : uint8_t { kForward, kBackwardInput, kBackwardFilters };

/// Takes the first algorithm of cuDNN's ranking that runs, and prefers those whose results repeat.
/// The ranking comes from timing only under a TimedAlgorithms.
void run_convolution(ConvPass pass, const Convolution& conv);

/// output = activation(convolution + bias + residual) in one kernel; the residual may be undefined.
/// Returns false, having done nothing, if cuDNN has no such kernel for these tensors.
bool try_fused_convolution(const Convolution& conv, const Tensor& bias, const Tensor& residual,
                           Activation activation);

}  // namespace shflbw::cuda
