#include <algorithm>

#include <fmt/core.h>

#include <shflbw/core/text/format.h>
#include <shflbw/core/text/table.h>
#include <shflbw/prune/schedule_setup.h>
#include <shflbw/train/plan/dry_run.h>

namespace shflbw {
namespace {

constexpr int64_t kFloatBytes = sizeof(float);

/// Backward needs about the input and the output of each product, as much again for the ops in
/// between, and the logits with their gradient.
int64_t activation_bytes(Module& network, Task& task) {
  int64_t floats = 0;
  const std::vector<Named<Weight>> weights = network.weights();
  for (const Named<Weight>& weight : weights) {
    const int64_t outputs = weight.item->value().dim(0);
    weight.item->set_observer([&floats, outputs](const Tensor& input) {
      floats += input.size() + input.rows() * outputs;
    });
  }
  const NoGrad no_grad;
  const int64_t logits = task.training_batch(0, 0, {}).forward(network).value().size();
  for (const Named<Weight>& weight : weights) weight.item->set_observer({});
  return kFloatBytes * (floats * 3 / 2 + logits);
}

/// The weights, and what the stage holds beside them that grows with the model.
int64_t stage_state_bytes(const StagePlan& stage, const Module& network) {
  const StageConfig& config = stage.config;
  int64_t copies = 2;  // With the gradients.
  copies += config.update.optimizer.kind == OptimizerConfig::Kind::kSgd ? 1 : 2;
  if (config.validation.keep != ValidationConfig::Keep::kLast) copies += 1;
  if (config.recovers()) copies += 1;  // The step scales.
  if (stage.distills) copies += 2;     // The teacher, plain and packed.
  return copies * kFloatBytes * network.learned_count() +
         (config.schedule ? schedule_bytes(*config.schedule, config.prune, network) : 0);
}

Findings describe_stages(const RunPlan& plan) {
  Json json = Json::list();
  Table table({"stage", "steps", "epochs", "peak lr"});
  std::string notes;
  for (const StagePlan& stage : plan.stages) {
    const double epochs = stage.epochs_after(stage.steps);
    json.push(Json::object({{"type", stage.config.type},
                            {"steps", stage.steps},
                            {"epochs", epochs},
                            {"notes", stage.schedule_notes}}));
    table.add({stage.label, format_count(stage.steps), fmt::format("{:.4g}", epochs),
               stage.steps > 0 ? fmt::format("{:g}", stage.config.update.learning_rate) : "-"});
    for (const std::string& note : stage.schedule_notes) {
      notes += fmt::format("[{}] {}\n", stage.label, printable_text(note));
    }
  }
  table.add({"total", format_count(plan.total_steps)});
  return {json, table.str() + (notes.empty() ? "" : "\n" + notes)};
}

Table::Row target_row(const PlannedLayer& layer) {
  const MaskSpec& spec = layer.spec;
  if (!layer.is_pruned()) return {layer.name, to_string(layer.shape), "dense", layer.dense_reason};
  std::string how(to_string(spec.pattern));
  how += has_sparse_kernel(spec.pattern) ? fmt::format(", V = {}", spec.vector) : ", runs masked";
  if (layer.shares_threshold) how += ", on average over the layers";
  return {layer.name, to_string(layer.shape), format_percent(spec.sparsity), how};
}

Json target_json(const PlannedLayer& layer) {
  const MaskSpec& spec = layer.spec;
  Json json =
      Json::object({{"name", layer.name}, {"shape", layer.shape}, {"sparsity", spec.sparsity}});
  if (!layer.is_pruned()) return json.set("dense_reason", layer.dense_reason);
  return json.set("pattern", to_string(spec.pattern))
      .set("vector", has_sparse_kernel(spec.pattern) ? spec.vector : 1);
}

Findings describe_targets(const PrunePlan& layers) {
  Json json = Json::list();
  Table table({"layer", "shape", "target", ""}, "llrl");
  for (const PlannedLayer& layer : layers) {
    json.push(target_json(layer));
    table.add(target_row(layer));
  }
  return {json, layers.empty() ? "No stage prunes.\n" : table.str()};
}

}  // namespace

Findings describe_plan(const RunPlan& plan, Model& model, Task& task) {
  Module& network = model.network();
  int64_t state = 0;
  for (const StagePlan& stage : plan.stages)
    state = std::max(state, stage_state_bytes(stage, network));
  const int64_t activations = activation_bytes(network, task);
  const Findings stages = describe_stages(plan);
  const Findings layers = describe_targets(plan.final_layers());
  return {Json::object({{"parameters", network.learned_count()},
                        {"data", task.description()},
                        {"steps", plan.total_steps},
                        {"stages", stages.json},
                        {"layers", layers.json},
                        {"memory_bytes", state + activations}}),
          fmt::format("Model: {} parameters\nData: {}\n\n{}\n{}\nMemory: about {} beside the data "
                      "({} of weights and training state, {} of activations)\n",
                      format_count(network.learned_count()), task.description(), stages.text,
                      layers.text, format_bytes(state + activations), format_bytes(state),
                      format_bytes(activations))};
}

}  // namespace shflbw
