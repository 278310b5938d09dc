#pragma once

// A small regression problem and the training loop that Schedule describes.

#include <memory>
#include <string>
#include <vector>

#include <shflbw/layers/linear.h>
#include <shflbw/prune/schedule.h>

namespace shflbw::test {

/// Features that share a factor, so that kept weights can stand in for pruned ones.
Tensor correlated_input(const Shape& shape, uint64_t seed);

/// Weights "layers.0.weight" to "layers.2.weight", 32 x 32, and "head.weight", dense by default.
class ToyNetwork final : public Module {
 public:
  explicit ToyNetwork(uint64_t seed);

  Variable forward(Variable x);
  Weight& weight(size_t layer) const { return *weights().at(layer).item; }

 private:
  std::vector<Linear*> layers_;
};

/// Trains a ToyNetwork to imitate another.
class ToyRun {
 public:
  ToyRun(const ScheduleConfig& config, const PruneConfig& prune, int64_t steps,
         OptimizerConfig::Kind kind = OptimizerConfig::Kind::kAdam);

  Variable loss(int64_t batch);
  /// Runs steps until `end` of them are done.
  void train_until(int64_t end);
  /// Takes over from `other` through nothing but what a checkpoint holds.
  void resume_from(const ToyRun& other);

  ToyNetwork model{1};
  Optimizer optimizer;
  std::unique_ptr<Schedule> schedule;
  std::vector<std::string> notes;

 private:
  ToyNetwork teacher_{2};
  int64_t step_ = 0;
};

}  // namespace shflbw::test
