#pragma once

#include <optional>
#include <string>

#include <shflbw/train/plan/run_config.h>

namespace shflbw {

/// Holds the best weights of one stage with fixed masks, or the sum of its last epochs' weights.
class WeightKeeper {
 public:
  WeightKeeper(const ValidationConfig& config, Module& network, int64_t epochs);

  /// Call it after each epoch, counted from 1. `quality` is there if the epoch was validated, and
  /// higher is better.
  void offer(int64_t epoch, std::optional<double> quality);
  /// Puts the kept weights into the network and says what they are, unless they are its own.
  std::optional<std::string> apply() const;

  TensorMap state() const;
  void load_state(const TensorMap& state);

 private:
  void take_copy();

  ValidationConfig config_;
  Module& network_;
  int64_t epochs_;
  TensorMap weights_;
  int64_t best_epoch_ = 0;
  double best_quality_ = 0;
};

}  // namespace shflbw
