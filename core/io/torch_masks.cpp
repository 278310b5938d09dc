#include <algorithm>
#include <functional>
#include <span>

#include <shflbw/core/check.h>
#include <shflbw/core/io/json.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/core/io/torch_masks.h>
#include <shflbw/core/text/near_names.h>

namespace shflbw {
namespace {

struct TorchPair {
  std::string weight;
  std::string values;
  std::string mask;
};

/// The pair whose values would have this name: "fc.weight_orig" from torch.nn.utils.prune, or
/// "fc.parametrizations.weight.original" from a parametrization.
std::optional<TorchPair> pair_with_values(const std::string& name) {
  if (constexpr std::string_view kSuffix = "_orig"; name.ends_with(kSuffix)) {
    const std::string weight = name.substr(0, name.size() - kSuffix.size());
    return TorchPair{weight, name, weight + "_mask"};
  }
  constexpr std::string_view kHolder = "parametrizations.";
  constexpr std::string_view kSuffix = ".original";
  const size_t holder = name.rfind(kHolder);
  if (holder == std::string::npos || !name.ends_with(kSuffix)) return std::nullopt;
  const std::string stem = name.substr(0, name.size() - kSuffix.size());
  return TorchPair{std::string(stem).erase(holder, kHolder.size()), name, stem + ".0.mask"};
}

std::vector<TorchPair> recorded_pairs(const Metadata& metadata) {
  std::vector<TorchPair> pairs;
  if (!metadata.contains(kTorchMasksKey)) return pairs;
  for (const JsonValue& name :
       JsonValue::parse(metadata.at(kTorchMasksKey), kTorchMasksKey).items()) {
    const std::optional<TorchPair> pair = pair_with_values(name.text());
    if (!pair) fail_input("the record of PyTorch's masks is damaged at '{}'", name.text());
    pairs.push_back(*pair);
  }
  return pairs;
}

Tensor as_host_floats(const Tensor& tensor) {
  if (tensor.dtype() != DType::kU8) return tensor.plain().to(Device::kCpu).cast(DType::kF32);
  const Tensor floats = Tensor::empty(tensor.shape());
  std::ranges::copy(tensor.to_vector<uint8_t>(), floats.data());
  return floats;
}

Tensor take_tensor(TensorMap& tensors, const std::string& name) {
  const auto node = tensors.extract(name);
  if (node.empty()) fail_input("the record of PyTorch's masks needs '{}', which is missing", name);
  return node.mapped();
}

void fold_pair(const TorchPair& pair, TensorMap& tensors) {
  const Tensor values = take_tensor(tensors, pair.values);
  const Tensor mask = take_tensor(tensors, pair.mask);
  const bool is_mask = is_floating(mask.dtype()) || mask.dtype() == DType::kU8;
  if (mask.shape() != values.shape() || !is_mask || !is_floating(values.dtype())) {
    fail_input("'{}' does not fit '{}' as its mask", pair.mask, pair.values);
  }
  const Tensor factors = as_host_floats(mask);
  const Tensor weight = as_host_floats(values).clone();
  std::transform(weight.data(), weight.data() + weight.size(), factors.data(), weight.data(),
                 std::multiplies());
  tensors[pair.weight] = weight.cast(values.dtype());
}

/// Gives `name`, and every name that is tied to it, a tensor of its own.
void untie(WeightFile& file, const std::string& name) {
  std::erase_if(file.aliases, [&](const auto& tie) {
    const bool is_involved = tie.first == name || tie.second == name;
    if (is_involved) file.tensors[tie.first] = file.tensors.at(tie.second);
    return is_involved;
  });
}

}  // namespace

void fold_torch_masks(WeightFile& file) {
  std::vector<std::string> names;
  for (const auto& [name, tensor] : file.tensors) names.push_back(name);
  for (const auto& [alias, name] : file.aliases) names.push_back(alias);
  const auto holds = [&](const std::string& name) {
    return file.tensors.contains(name) || file.aliases.contains(name);
  };
  std::vector<std::string> folded;
  std::vector<std::string> unmasked;
  for (const std::string& name : names) {
    const std::optional<TorchPair> pair = pair_with_values(name);
    // A file that an earlier release has cut keeps its tensors, since they carry masks of ours.
    if (!pair || holds(pair->weight) || file.masks.contains(name)) continue;
    if (!holds(pair->mask)) {
      unmasked.push_back(name);
      continue;
    }
    untie(file, pair->values);
    untie(file, pair->mask);
    fold_pair(*pair, file.tensors);
    folded.push_back(name);
  }
  if (!folded.empty()) {
    file.metadata[kTorchMasksKey] = Json(folded).compact();
    file.notes.push_back(fmt::format(
        "PyTorch has pruned {}, so each is multiplied by its mask and keeps those zeros",
        some_of(folded)));
  }
  if (!unmasked.empty()) {
    file.notes.push_back(fmt::format(
        "PyTorch computes weights from {} in a way that the file does not hold; remove the "
        "parametrizations or hooks there before you save",
        some_of(unmasked)));
  }
}

void fold_recorded_torch_masks(const Metadata& metadata, TensorMap& tensors) {
  for (const TorchPair& pair : recorded_pairs(metadata)) {
    if (tensors.contains(pair.values)) fold_pair(pair, tensors);
  }
}

void unfold_recorded_torch_masks(const Metadata& metadata, TensorMap& tensors) {
  for (const TorchPair& pair : recorded_pairs(metadata)) {
    // It may have belonged to something that import set aside.
    if (!tensors.contains(pair.weight)) continue;
    const Tensor weight = take_tensor(tensors, pair.weight);
    const Tensor mask = as_host_floats(weight).clone();
    for (float& value : std::span(mask.data(), mask.size())) value = value != 0 ? 1 : 0;
    tensors[pair.values] = weight;
    tensors[pair.mask] = mask.cast(weight.dtype());
  }
}

}  // namespace shflbw
