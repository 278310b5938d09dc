#pragma once

#include <functional>
#include <optional>

#include <shflbw/prune/reconstruction/prices.h>
#include <shflbw/train/run/compression.h>

namespace shflbw {

/// Prunes a trained model on a sample: once, or as `compression` asks. `save` is called as soon as
/// the model is final, before it is scored and timed. The results refer to the model's masks.
RunResults cut_on_sample(Model& model, SampleRequest request, PruneConfig prune,
                         const std::optional<CompressionRequest>& compression,
                         const std::function<void()>& save, const RunContext& context);

/// One cut, which calibrates on all of the task's training batches. `model` descends from
/// `original`. `prices` are CutRequest's.
void reconstruct_on(Model& model, const Model& original, Task& task, PruneConfig prune,
                    prune::Prices* prices, std::ostream& log);

}  // namespace shflbw
