#include <shflbw/core/io/origin.h>
#include <shflbw/core/io/stored_tunings.h>
#include <shflbw/core/io/weight_file.h>
#include <shflbw/python/engine.h>

namespace shflbw::python {
namespace {

using Masks = std::map<std::string, Mask>;
using Aliases = std::map<std::string, std::string>;
/// By name: the balance of a layer's input, and whether it stays in f32.
using InputTunings = std::map<std::string, std::pair<Balance, bool>>;

void write_weights(const std::filesystem::path& path, const std::map<std::string, Array>& arrays,
                   const Masks& masks, const Aliases& aliases, const InputTunings& given,
                   bool in_int8) {
  WeightFile file{.masks = masks, .aliases = aliases};
  for (const auto& [name, array] : arrays) {
    file.tensors[name] = borrow(array);
    if (name.ends_with("weight.T")) file.format_version = 4;
  }
  Tunings tunings;
  for (const auto& [name, tuning] : given) tunings[name] = {tuning.first, {}, tuning.second};
  if (!tunings.empty()) write_tunings(tunings, file.metadata);
  write_weight_file(path, file, {.dtype = in_int8 ? std::optional(DType::kI8) : std::nullopt});
}

/// From our name of each imported tensor to the one that it came with.
Aliases original_names(const WeightFile& file) {
  Aliases names;
  const Origin origin = origin_of(file).value_or(Origin());
  for (const OriginTensor& tensor : origin.tensors) {
    if (tensor.parts.size() == 1) names[tensor.parts.front()] = tensor.name;
  }
  return names;
}

std::tuple<TensorMap, Masks, Aliases, InputTunings, Aliases> read_weights(
    const std::filesystem::path& path) {
  WeightFile file = read_weight_file(path);
  if (is_model_file(file)) drop_training_state(file);
  InputTunings found;
  if (std::optional<Tunings> tunings = read_tunings(file.metadata)) {
    // A weight that needs nothing is left out.
    for (const auto& [name, mask] : file.masks) found[name] = {};
    for (const auto& [name, tuning] : *tunings) found[name] = {tuning.input, tuning.keeps_f32};
  }
  const Aliases names = original_names(file);
  return {std::move(file.tensors), std::move(file.masks), std::move(file.aliases), found, names};
}

}  // namespace

void bind_weight_file(nb::module_& module) {
  module.def("write_weights", write_weights, WithoutGil());
  module.def("read_weights", read_weights, WithoutGil());
}

}  // namespace shflbw::python
