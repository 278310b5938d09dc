#pragma once

// What pruning learns from running the model on calibration batches. The model is left as it was,
// but for its gradients, which are cleared. Each rank sees its part of every batch, and all get the
// result for the whole.

#include <span>
#include <vector>

#include <shflbw/core/collectives.h>
#include <shflbw/prune/refit.h>
#include <shflbw/prune/schedule.h>

namespace shflbw::prune {

/// For each weight, sqrt(mean g^2) over the batches, as host [M, K]; ones if no gradient came.
std::vector<Tensor> gradient_sizes(const ScheduleContext& context, int64_t batches,
                                   std::span<Weight* const> weights, Ranks& ranks);

std::vector<InputGram> input_grams(const ScheduleContext& context, int64_t batches,
                                   std::span<Weight* const> weights, Ranks& ranks);

}  // namespace shflbw::prune
