#include <algorithm>
#include <array>

#include <shflbw/core/check.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/tasks/config/config.h>
#include <shflbw/train/loop/checkpoint.h>

namespace shflbw {
namespace {

std::string training_key(std::string_view name) {
  return std::string(kTrainingPrefix).append(name);
}

/// The choice of kernels changes only the rounding, as the thread count does.
bool may_change_on_resume(const std::string& key) {
  return key.starts_with("checkpoint.") || key.starts_with("log.") ||
         key.starts_with("evaluate.") || key.ends_with("optimizer.sparse_kernels");
}

/// Whether this is a key that earlier releases did not have, at the value that does what they did.
bool is_later_default(const std::string& key, const std::string& value) {
  const auto names = [&](const std::string& name) {
    return key == name || key.ends_with("." + name);
  };
  return (names("prune.method") && value == "score") ||
         (names("loss.teacher_weights") && value == "f32") ||
         (names("loss.dropout") && value == "true") ||
         (names("tokenizer.normalization") && value == "nfkc");
}

/// Whether a config with `model.init` may leave this key to the weights. On resuming, those are the
/// checkpoint's, so the value stays.
bool is_inherited(const std::string& key) {
  constexpr auto kStarts = std::to_array<std::string_view>(
      {"model.", "data.size", "data.resize", "data.mean", "data.std", "data.exif"});
  return std::ranges::any_of(kStarts,
                             [&](std::string_view start) { return key.starts_with(start); });
}

}  // namespace

void add_training_state(WeightFile& file, const RunState& state, const TensorMap& stage_state) {
  insert_with_prefix(file.tensors, training_key(""), stage_state);
  file.metadata[training_key("config")] = state.config_yaml;
  file.metadata[training_key("state")] =
      Json::object({
                       {"stage", state.stage},
                       {"step", state.step},
                       {"metrics_bytes", state.metrics_bytes},
                       {"unlogged_loss", state.unlogged.sum},
                       {"unlogged_count", state.unlogged.count},
                       {"seconds", state.seconds},
                       {"batches_per_epoch", state.batches_per_epoch},
                       {"threads", state.threads},
                       {"ranks", state.ranks},
                       {"starts_sparse", state.starts_sparse},
                       {"starts_new_classifier", state.starts_new_classifier},
                   })
          .dump();
}

RunState run_state_of(const WeightFile& checkpoint, const std::string& source) {
  const Metadata& metadata = checkpoint.metadata;
  if (!metadata.contains(training_key("state")) || !metadata.contains(training_key("config"))) {
    fail_input("{} is not a checkpoint: it has no training state", source);
  }
  const JsonValue json = JsonValue::parse(metadata.at(training_key("state")), source);
  return {.stage = json["stage"].integer(),
          .step = json["step"].integer(),
          .metrics_bytes = json["metrics_bytes"].integer(),
          .unlogged = {json["unlogged_loss"].number(), json["unlogged_count"].integer()},
          .seconds = json["seconds"].number(),
          .config_yaml = metadata.at(training_key("config")),
          .batches_per_epoch = json["batches_per_epoch"].integer(),
          .threads = json["threads"].integer(),
          .ranks = json.has("ranks") ? json["ranks"].integer() : 1,
          .starts_sparse = json["starts_sparse"].boolean(),
          .starts_new_classifier =
              json.has("starts_new_classifier") && json["starts_new_classifier"].boolean()};
}

TensorMap stage_state_of(const WeightFile& checkpoint) {
  return tensors_under(checkpoint.tensors, training_key(""));
}

void insert_with_prefix(TensorMap& target, const std::string& prefix, const TensorMap& tensors) {
  for (const auto& [name, tensor] : tensors) target[prefix + name] = tensor;
}

TensorMap tensors_under(const TensorMap& tensors, const std::string& prefix) {
  TensorMap found;
  for (const auto& [name, tensor] : tensors) {
    if (name.starts_with(prefix)) found[name.substr(prefix.size())] = tensor;
  }
  return found;
}

void require_same_config(const std::string& saved_yaml, const std::string& new_yaml,
                         const std::string& folder) {
  std::map<std::string, std::string> before = Config::parse(saved_yaml, folder).values();
  std::map<std::string, std::string> after = Config::parse(new_yaml, "the config").values();
  const std::string absent = "(not set)";
  const bool inherits = after.contains("model.init");
  for (const auto& [key, value] : before) after.emplace(key, absent);
  std::string changes;
  for (const auto& [key, value] : after) {
    const std::string& old = before.emplace(key, absent).first->second;
    if (old == absent && is_later_default(key, value)) continue;
    if (value == absent && inherits && is_inherited(key)) continue;
    if (old != value && !may_change_on_resume(key)) {
      changes += fmt::format("  {}: was {}, is now {}\n", key, old, value);
    }
  }
  if (!changes.empty()) {
    fail_input(
        "cannot resume the run in {} under a changed config:\n{}Restore these keys, or start "
        "a new run from its weights with model.init.",
        folder, changes);
  }
}

}  // namespace shflbw
