#pragma once

// Gates are in PyTorch's order: input, forget, cell, output.

#include <functional>
#include <memory>

#include <shflbw/core/training_kernel.h>

namespace shflbw {

/// Each is [B, H]. Undefined tensors stand for zeros.
struct LstmState {
  Tensor hidden;
  Tensor cell;
};

/// hidden [B, H] times the transposed recurrent matrix, as a new tensor [B, 4H]. The layer supplies
/// it, so the same loop runs dense, masked and packed weights.
using RecurrentProduct = std::function<Tensor(const Tensor& hidden)>;

struct LstmOptions {
  /// i32 [B], or undefined. Beyond a sentence's length its outputs and state are zero.
  Tensor lengths;
  bool reverse = false;
  /// If not null, the state to start from, replaced by the last one. For decoding: a graph is
  /// recorded only from a zero state.
  LstmState* state = nullptr;
  /// If not null, it computes the recurrent matrix's gradients, and the weight is its values.
  std::shared_ptr<TrainingKernel> kernel = nullptr;
};

/// Runs the recurrence over input projections [B, T, 4H], biases included, giving [B, T, H].
/// `recurrent_weight` [4H, H] is the matrix behind `product`; its gradient is one product over
/// all steps.
Variable lstm(const Variable& input_gates, const Variable& recurrent_weight,
              const RecurrentProduct& product, const LstmOptions& options = {});

}  // namespace shflbw
