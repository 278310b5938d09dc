#pragma once

// A checkpoint is a model file plus what it takes to go on. Data order and dropout follow from the
// seed and the position, so there is no random state to hold.

#include <string>

#include <shflbw/core/io/weight_file.h>

namespace shflbw {

/// A loss summed over labels, and their number.
struct LossSum {
  double sum = 0;
  int64_t count = 0;

  double mean() const { return sum / static_cast<double>(count); }
  void add(const LossSum& other) {
    sum += other.sum;
    count += other.count;
  }
};

/// Where a run stands.
struct RunState {
  int64_t stage = 0;
  /// Steps done within the stage. At 0 the stage has not begun.
  int64_t step = 0;
  /// The length of metrics.jsonl, and the training loss since its last line.
  int64_t metrics_bytes = 0;
  LossSum unlogged;
  double seconds = 0;

  // What a resumed run must find unchanged, or cannot work out for itself.
  std::string config_yaml;
  int64_t batches_per_epoch = 0;
  int64_t threads = 0;
  int64_t ranks = 1;
  bool starts_sparse = false;
  bool starts_new_classifier = false;
};

/// Turns a model's file into a checkpoint. `stage_state` is the optimizer's and the schedule's.
void add_training_state(WeightFile& file, const RunState& state, const TensorMap& stage_state);

/// These read the two back. `source` names the file in errors.
RunState run_state_of(const WeightFile& checkpoint, const std::string& source);
TensorMap stage_state_of(const WeightFile& checkpoint);

/// Several owners' tensors share a map, each under a prefix.
void insert_with_prefix(TensorMap& target, const std::string& prefix, const TensorMap& tensors);
TensorMap tensors_under(const TensorMap& tensors, const std::string& prefix);

/// Throws an InputError that names each key in which two resolved configs differ, apart from those
/// that cannot affect the weights.
void require_same_config(const std::string& saved_yaml, const std::string& new_yaml,
                         const std::string& folder);

}  // namespace shflbw
