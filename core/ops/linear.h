#pragma once

#include <memory>

#include <shflbw/core/training_kernel.h>

namespace shflbw {

/// x [..., K] times the transpose of weight [M, K], plus bias [M] if that is defined.
Variable linear(const Variable& x, const Variable& weight, const Variable& bias = {});

/// A linear layer or a convolution on a sparse kernel. `values` is the leaf of the kernel's values.
Variable sparse_product(const Variable& x, const std::shared_ptr<TrainingKernel>& kernel,
                        const Variable& values, const Variable& bias = {});

}  // namespace shflbw
