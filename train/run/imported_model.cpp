#include <algorithm>

#include <shflbw/core/check.h>
#include <shflbw/core/io/origin.h>
#include <shflbw/layers/state.h>
#include <shflbw/train/plan/run_config.h>
#include <shflbw/train/run/imported_model.h>

namespace shflbw {

std::unique_ptr<Model> imported_model(const WeightFile& weights, const std::string& source,
                                      const Config& config, std::ostream& log) {
  const RunConfig run = read_run_config(config);
  std::unique_ptr<Model> model =
      run.task->make_model({.log = log, .seed = run.seed, .start = &weights});
  if (!run.task->new_tensors().empty()) {
    fail_input(
        "{0} has no classifier for these classes, and only training can make one: give 'shflbw "
        "run' a config with 'model.init: {0}' and 'model.classes'",
        source);
  }
  load_imported(model->network(), weights, source);
  return model;
}

void take_tensors_from(const Module& network, const std::vector<std::string>& names,
                       WeightFile& weights) {
  const WeightFile own = state_of(network);
  std::optional<Origin> origin = origin_of(weights);
  for (const std::string& name : names) {
    const Tensor& tensor = weights.tensors[name] = own.tensors.at(name).clone();
    weights.masks.erase(name);
    if (!origin) continue;
    for (OriginTensor& recorded : origin->tensors) {
      if (recorded.parts == std::vector{name})
        recorded.shape = recorded.part_shape = tensor.shape();
    }
  }
  if (origin) set_origin(weights, *origin);
}

void load_imported(Module& network, const WeightFile& weights, const std::string& source) {
  const auto is_there = [&](const Named<Parameter>& parameter) {
    return weights.tensors.contains(parameter.name);
  };
  if (std::ranges::none_of(network.parameters(), is_there)) {
    fail_input("{} has none of this model's tensors; check model.type", source);
  }
  load_state(network, weights, source);
}

}  // namespace shflbw
