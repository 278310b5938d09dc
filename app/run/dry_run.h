#pragma once

#include <string>

#include <shflbw/app/train/run_plan.h>

namespace shflbw {

struct PlanDescription {
  Json json;
  std::string text;
};

/// The stages, each layer's target, what stays dense, and a memory estimate for which one batch
/// goes through the model.
PlanDescription describe_plan(const RunPlan& plan, Model& model, Task& task);

}  // namespace shflbw
