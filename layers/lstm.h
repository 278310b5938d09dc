#pragma once

#include <string>
#include <vector>

#include <shflbw/core/ops/lstm.h>
#include <shflbw/layers/affine.h>

namespace shflbw {

/// One LSTM layer, with PyTorch's tensor names. Both matrices of each direction can be pruned.
class Lstm final : public Module {
 public:
  /// The recurrent bias starts at zero, and all else from `init`.
  Lstm(int64_t inputs, int64_t width, Init init, bool bidirectional = false);

  /// [B, T, inputs] to [B, T, width], or twice that width for both directions. `lengths` is i32 [B]
  /// or undefined; a bidirectional layer needs it to start its reverse pass at a sentence's end.
  Variable forward(const Variable& x, const Tensor& lengths = {});

  /// A forward-only layer carrying on from `state`, which it updates. Needs a NoGrad.
  Variable resume(const Variable& x, LstmState& state);

 private:
  struct Direction {
    /// It adds both biases, once for all steps.
    Affine from_input;
    Affine from_hidden;

    Variable run(const Variable& x, LstmOptions options) const;
  };

  void add_direction(const std::string& suffix, int64_t inputs, int64_t width, Init init);
  void pack_own_weights(Kernels kernels) override;

  std::vector<Direction> directions_;
};

}  // namespace shflbw
