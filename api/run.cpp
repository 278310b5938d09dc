#include <iostream>

#include <shflbw/api/run.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/train/loop/run_folder.h>
#include <shflbw/train/run/run.h>

namespace shflbw {
namespace {

std::optional<double> number_if_given(const JsonValue& object, const std::string& key) {
  return object.has(key) ? std::optional(object[key].number()) : std::nullopt;
}

}  // namespace

RunSummary run_config(const std::filesystem::path& config, const RunOptions& options) {
  const RunRequest request{.config = config,
                           .overrides = options.overrides,
                           .out = options.out.empty() ? usual_run_folder(config) : options.out,
                           .resume = options.resume};
  RunContext context{.log = options.log != nullptr ? *options.log : std::clog,
                     .device = options.device};
  if (options.on_progress) {
    context.on_step = [&](const RunPlan& plan, const StagePlan& stage, int64_t done,
                          const StepResult& result) {
      return options.on_progress({stage.index, stage.config.type, done, plan.total_steps,
                                  result.loss.mean(), result.learning_rate});
    };
  }
  const std::string json = execute_run(request, context).json.pretty();
  const JsonValue summary = JsonValue::parse(json, "the summary");
  return {.model = RunFolder(request.out).model(),
          .metric = summary["metric"].text(),
          .dense = number_if_given(summary, "dense"),
          .sparse = number_if_given(summary, "sparse"),
          .sparsity = summary["sparsity"].number(),
          .speedup = number_if_given(summary["speedup"], "model"),
          .json = json};
}

}  // namespace shflbw
