#include <shflbw/core/io/weight_file.h>
#include <shflbw/python/engine.h>

namespace shflbw::python {
namespace {

using Masks = std::map<std::string, Mask>;
using Aliases = std::map<std::string, std::string>;

void write_weights(const std::filesystem::path& path, const std::map<std::string, Array>& arrays,
                   const Masks& masks, const Aliases& aliases) {
  WeightFile file{.masks = masks, .aliases = aliases};
  for (const auto& [name, array] : arrays) file.tensors[name] = borrow(array);
  write_weight_file(path, file);
}

std::tuple<TensorMap, Masks, Aliases> read_weights(const std::filesystem::path& path) {
  WeightFile file = read_weight_file(path);
  if (is_model_file(file)) drop_training_state(file);
  return {std::move(file.tensors), std::move(file.masks), std::move(file.aliases)};
}

}  // namespace

void bind_weight_file(nb::module_& module) {
  module.def("write_weights", write_weights, WithoutGil());
  module.def("read_weights", read_weights, WithoutGil());
}

}  // namespace shflbw::python
