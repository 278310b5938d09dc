#pragma once

#include <functional>
#include <string>

#include <shflbw/train/report/results.h>

namespace shflbw {

/// Prunes a trained model once, calibrating on all of a sample's training batches.
/// `save` is called as soon as the model is cut, before it is scored and timed. The results refer
/// to the model's masks.
RunResults cut_on_sample(Model& model, const SampleRequest& request, PruneConfig prune,
                         const std::function<void()>& save, std::ostream& log);

}  // namespace shflbw
