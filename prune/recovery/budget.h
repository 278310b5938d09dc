#pragma once

// The search for the deepest cut that loses no more than a user allows. A front end makes each
// trial: it cuts the best model so far further, recovers it, and scores and times it.

#include <optional>
#include <span>
#include <string>

#include <shflbw/core/io/json.h>
#include <shflbw/prune/plan.h>

namespace shflbw::prune {

inline constexpr int64_t kMostTrials = 5;
/// The steps of recovery in each trial, unless the user gives a number.
inline constexpr int64_t kUsualTrialSteps = 500;

struct Trial {
  /// As it was asked for.
  double sparsity = 0;
  /// Higher is better.
  double score = 0;
  /// The standard error of its difference from the dense model's score.
  double noise = 0;
  /// The dense model's time over this one's.
  double speedup = 1;
};

Json to_json(const Trial& trial);

/// Trial::noise for a score that is known only as one number over so many `examples`.
/// `changed_share` is how many of the model's answers differ from the dense model's.
double score_noise(double dense_score, double changed_share, int64_t examples);

struct Budget {
  double dense_score = 0;
  double max_drop = 0;

  /// What new data may lose: the drop, without any lucky gain, plus its noise.
  double likely_loss(const Trial& trial) const;
  bool allows(const Trial& trial) const { return likely_loss(trial) <= max_drop; }

  /// Nothing once the search is over. It is always deeper than the trials that were allowed.
  std::optional<double> next_sparsity(std::span<const Trial> trials) const;
  /// The deepest trial that is allowed, if it is faster than the dense model.
  std::optional<size_t> choice(std::span<const Trial> trials) const;
  /// One line.
  std::string describe(const Trial& trial) const;
  /// A table of score against speed, and a line on the choice.
  std::string describe(std::span<const Trial> trials) const;
};

/// What a compression will do, and how fast its dense model runs.
struct Effort {
  /// Of one forward pass over a batch, and of the pruned layers in it.
  double batch_seconds = 0;
  double batch_multiply_adds = 0;
  int64_t calibration_batches = 0;
  int64_t cuts = 0;
  /// After each cut.
  int64_t steps = 0;
  double scoring_seconds = 0;
};

/// A rough estimate, within a factor of about two.
double seconds_for(const Effort& effort, const PrunePlan& layers);

}  // namespace shflbw::prune
