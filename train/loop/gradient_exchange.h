#pragma once

#include <vector>

#include <shflbw/core/collectives.h>
#include <shflbw/layers/module.h>

namespace shflbw {

/// Sums a step's gradients over the ranks, in buckets that leave while the backward pass goes on.
/// It also averages the statistics, so that all ranks always hold the same model. It serves while
/// no weight is compacted or expanded.
class GradientExchange {
 public:
  GradientExchange(const Module& network, Ranks& ranks);

  /// In place of loss.backward(scale), for this rank's last batch of the step if it has any.
  void backward(const Variable& loss, float scale);
  /// Waits for the sums. `share` is this rank's part of the step's images or tokens.
  void finish(float share);

 private:
  struct Bucket {
    std::vector<Variable> members;
    /// What travels: the only member's own memory, or a copy of all of them end to end.
    Tensor flat;
  };

  void send(Bucket& bucket);

  Ranks& ranks_;
  /// In the order in which every rank sends them.
  std::vector<Bucket> gradients_;
  size_t sent_ = 0;
  Bucket statistics_;
};

/// The bytes that each rank contributes to a step's sums.
int64_t exchanged_bytes(const Module& network);

}  // namespace shflbw
