#include <algorithm>
#include <cmath>
#include <set>

#include <shflbw/core/check.h>
#include <shflbw/core/io/stored_tensor.h>
#include <shflbw/layers/state.h>

namespace shflbw {
namespace {

/// Finds each parameter's tensor in a file, and collects what does not fit.
class StateMatcher {
 public:
  explicit StateMatcher(const WeightFile& file) : file_(file) {}

  /// The name in `file.tensors`; empty if there is none.
  std::string match(const Named<Parameter>& parameter) {
    std::string chosen;
    std::vector<std::string> names = parameter.aliases;
    names.insert(names.begin(), parameter.name);
    for (const std::string& name : names) {
      const auto alias = file_.aliases.find(name);
      const std::string& stored = alias == file_.aliases.end() ? name : alias->second;
      if (!file_.tensors.contains(stored)) continue;
      used_.insert(stored);
      if (chosen.empty()) {
        chosen = stored;
        check_fit(name, file_.tensors.at(stored), parameter.item->value().shape());
      } else if (stored != chosen && !same_contents(host_tensor(stored), host_tensor(chosen))) {
        add_fault("not tied",
                  fmt::format("{} differs from {}, but the model shares one tensor", name, chosen));
      }
    }
    if (chosen.empty()) add_fault("missing", describe(parameter.name, parameter.item->value()));
    return chosen;
  }

  /// One line for each fault, once all parameters are matched.
  std::string faults() {
    for (const auto& [name, tensor] : file_.tensors) {
      if (!used_.contains(name) && !name.starts_with(kTrainingPrefix) &&
          !name.ends_with("num_batches_tracked")) {
        add_fault("left over", describe(name, tensor));
      }
    }
    return faults_;
  }

 private:
  static std::string describe(const std::string& name, const Tensor& tensor) {
    return fmt::format("{} {}", name, to_string(tensor.shape()));
  }

  Tensor host_tensor(const std::string& name) const {
    const Tensor& tensor = file_.tensors.at(name);
    const auto packed = file_.unexpanded.find(name);
    if (packed == file_.unexpanded.end()) return tensor.to(Device::kCpu);
    return packed->second->to_dense().reshape(tensor.shape());
  }

  void check_fit(const std::string& name, const Tensor& tensor, const Shape& expected) {
    if (tensor.shape() != expected) {
      add_fault("other shape", fmt::format("{}, but the model has {}", describe(name, tensor),
                                           to_string(expected)));
    } else if (!is_floating(tensor.dtype())) {
      add_fault("other type", fmt::format("{} holds integers, not f32, f16 or bf16", name));
    }
  }

  void add_fault(std::string_view kind, const std::string& detail) {
    faults_ += fmt::format("\n  {}: {}", kind, detail);
  }

  const WeightFile& file_;
  std::set<std::string> used_;
  std::string faults_;
};

/// A ReLU would hide what these do to the outputs. A bias may rule a class out with minus infinity.
void require_usable(const std::string& name, std::span<const float> values,
                    std::string_view source) {
  const bool is_bias = name.ends_with("bias");
  const bool is_variance = name.ends_with("running_var");
  const auto bad = std::ranges::find_if(values, [&](float value) {
    return value < 0 ? is_variance || (std::isinf(value) && !is_bias) : !std::isfinite(value);
  });
  if (bad == values.end()) return;
  fail_input(
      "{}: '{}' holds {}, so the model cannot be run; take an earlier checkpoint, or copy or "
      "download the file again",
      source, name, *bad);
}

void require_usable(const std::string& name, const WeightFile& file, std::string_view source) {
  const auto packed = file.unexpanded.find(name);
  if (packed != file.unexpanded.end()) return require_usable(name, packed->second->values, source);
  // What is on a device has been a model already.
  if (file.tensors.at(name).device() != Device::kCpu) return;
  const Tensor values = file.tensors.at(name).plain().cast(DType::kF32);
  require_usable(name, std::span(values.data(), values.size()), source);
}

}  // namespace

WeightFile state_of(const Module& module) {
  WeightFile file;
  for (const Named<Parameter>& parameter : module.parameters()) {
    file.tensors[parameter.name] = parameter.item->value();
    for (const std::string& alias : parameter.aliases) file.aliases[alias] = parameter.name;
  }
  for (const Named<Weight>& weight : module.weights()) {
    if (const Mask* mask = weight.item->mask()) file.masks[weight.name] = *mask;
    if (weight.item->rounded()) file.rounded[weight.name] = weight.item->rounded();
  }
  return file;
}

void load_state(Module& module, const WeightFile& file, std::string_view source) {
  StateMatcher matcher(file);
  std::map<std::string, std::string> stored_names;
  for (const Named<Parameter>& parameter : module.parameters()) {
    stored_names[parameter.name] = matcher.match(parameter);
  }
  if (const std::string faults = matcher.faults(); !faults.empty()) {
    fail_input("{}: the tensors do not fit the model; check the `model` section of the config{}",
               source, faults);
  }
  for (const auto& [own, name] : stored_names) require_usable(name, file, source);

  module.unpack();
  for (const Named<Weight>& weight : module.weights()) weight.item->clear_mask();
  for (const Named<Parameter>& parameter : module.parameters()) {
    const std::string& name = stored_names.at(parameter.name);
    const auto packed = file.unexpanded.find(name);
    const Tensor& value = parameter.item->value();
    if (packed == file.unexpanded.end()) {
      value.copy_from(file.tensors.at(name).cast(DType::kF32));
    } else if (auto* weight = dynamic_cast<Weight*>(parameter.item)) {
      weight->load_for_packing(packed->second);
    } else {
      value.copy_from(packed->second->to_dense().reshape(value.shape()));
    }
  }
  for (const Named<Weight>& weight : module.weights()) {
    const auto mask = file.masks.find(stored_names.at(weight.name));
    if (mask != file.masks.end() && weight.item->mask() == nullptr)
      weight.item->set_mask(mask->second);
    const auto bytes = file.rounded.find(stored_names.at(weight.name));
    weight.item->set_rounded(bytes != file.rounded.end() ? bytes->second : nullptr);
  }
}

}  // namespace shflbw
