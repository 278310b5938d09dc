#pragma once

#include <shflbw/core/text/findings.h>
#include <shflbw/train/plan/run_plan.h>

namespace shflbw {

/// The stages, each layer's target, what stays dense, and a memory estimate for which one batch
/// goes through the model.
Findings describe_plan(const RunPlan& plan, Model& model, Task& task);

}  // namespace shflbw
