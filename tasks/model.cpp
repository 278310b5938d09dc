#include <algorithm>
#include <iostream>
#include <optional>

#include <shflbw/core/check.h>
#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/io/diagnosis.h>
#include <shflbw/core/text/format.h>
#include <shflbw/layers/state.h>
#include <shflbw/prune/plan.h>
#include <shflbw/tasks/import/foreign_weights.h>
#include <shflbw/tasks/int8_tuning.h>
#include <shflbw/tasks/task.h>

namespace shflbw {
namespace {

struct TypedFamily {
  std::string type;
  ModelFamily family;
};

std::optional<TypedFamily> read_model_type(const Section& root) {
  const std::vector<ModelFamily> families = model_families();
  std::vector<std::string> types;
  for (const ModelFamily& family : families) {
    types.insert(types.end(), family.types.begin(), family.types.end());
  }
  const Section model = root.section("model");
  const std::string type = model.keyword("type", kRequired, types);
  for (const ModelFamily& family : families) {
    if (std::ranges::count(family.types, type) > 0) return TypedFamily{type, family};
  }
  model.ignore_rest();
  root.ignore_rest();
  return std::nullopt;
}

std::unique_ptr<Model> restore_for(DType storage, WeightFile file, const std::string& source) {
  const bool needs_tuning = storage == DType::kI8 && !is_ready_for_int8(file);
  // Tuning runs the whole weights.
  if (needs_tuning) expand_weights(file);
  cpu::release_idle_memory();
  std::unique_ptr<Model> model = restore_model(file, source);
  if (needs_tuning) tune_without_examples(*model);
  if (storage == DType::kI8) log_f32_layers(model->network(), std::clog);
  return model;
}

}  // namespace

std::unique_ptr<TaskSetup> read_task_setup(const Section& root) {
  const std::optional<TypedFamily> found = read_model_type(root);
  return found ? found->family.read_setup(found->type, root) : nullptr;
}

int64_t calibration_share(int64_t available, int64_t copies, int64_t wanted,
                          const std::filesystem::path& source) {
  constexpr int64_t kOneScoredIn = 5;
  if (available < 2 || available + copies < kOneScoredIn) {
    fail_input("{} has only {} example{}; give at least {}, and better a thousand", source.string(),
               available, available == 1 ? "" : "s", kOneScoredIn);
  }
  return std::min(wanted, available - std::max<int64_t>(1, available / kOneScoredIn));
}

void warn_of_copies(int64_t count, const std::filesystem::path& source, std::ostream& log) {
  if (count == 0) return;
  log << fmt::format("warning: left out {} {} in {}\n", format_count(count),
                     count == 1 ? "copy of another example" : "copies of other examples",
                     printable_text(source.string()));
}

WeightFile to_weight_file(const Model& model) {
  WeightFile file = state_of(model.network());
  model.describe(file);
  store_tuning(model.network(), file);
  return file;
}

std::unique_ptr<Model> restore_model(const WeightFile& file, const std::string& source) {
  if (!is_model_file(file)) {
    fail_input("{} holds weights but does not describe a model; 'shflbw import' makes one of it",
               source);
  }
  const Config config = Config::parse(file.metadata.at(kModelConfigKey), source + " (its config)");
  std::function<std::unique_ptr<Model>()> build;
  if (const std::optional<TypedFamily> found = read_model_type(config.root())) {
    build = found->family.read_model(found->type, config.root(), file);
  }
  config.finish();
  std::unique_ptr<Model> model = build();
  load_state(model->network(), file, source);
  naming_file(source, [&] { restore_tuning(file, model->network()); });
  return model;
}

std::unique_ptr<Model> load_model(const std::filesystem::path& path, Device device, Kernels kernels,
                                  const KernelTypes& types) {
  std::unique_ptr<Model> model =
      restore_for(types.storage, read_weights({path}, std::clog), path.string());
  model->network().move_to(device);
  pack_as(model->network(), kernels, types);
  return model;
}

std::unique_ptr<Model> load_packed_model(const std::filesystem::path& path, Device device,
                                         Kernels kernels, const KernelTypes& types) {
  std::error_code error;
  if (device != Device::kCpu || std::filesystem::is_directory(path, error) ||
      !std::filesystem::exists(path, error)) {
    return load_model(path, device, kernels, types);
  }
  std::unique_ptr<Model> model = restore_for(types.storage, read_unexpanded(path), path.string());
  cpu::release_idle_memory();
  pack_as(model->network(), kernels, types);
  for (const Named<Weight>& weight : model->network().weights()) weight.item->keep_only_kernel();
  cpu::release_idle_memory();
  return model;
}

void require_device_for(DType storage, Device device) {
  if (storage == DType::kI8 && device != Device::kCpu) {
    fail_input("int8 kernels run only on the CPU; add --device cpu");
  }
}

void pack_as(Module& network, Kernels kernels, const KernelTypes& types) {
  std::vector<PrunableLayer> layers;
  for (const auto& [name, weight, aliases] : network.weights()) {
    const PrunableLayer& layer = layers.emplace_back(PrunableLayer{name, aliases});
    const auto matches = [&](const std::string& glob) { return layer.matches(glob); };
    weight->set_storage(std::ranges::any_of(types.f32_layers, matches) ? DType::kF32
                                                                       : types.storage);
  }
  for (const std::string& glob : types.f32_layers) check_matches(glob, layers);
  network.pack(kernels);
}

std::unique_ptr<Model> copy_model(const Model& model) {
  std::unique_ptr<Model> copy = restore_model(to_weight_file(model), "the model");
  copy->network().move_to(model.network().device());
  return copy;
}

}  // namespace shflbw
