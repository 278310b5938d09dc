#include <algorithm>
#include <array>

#include <shflbw/core/check.h>
#include <shflbw/tasks/import/resnet_shape.h>

namespace shflbw {
namespace {

constexpr int64_t kImageNetStemSide = 7;

/// Null unless the module has a weight of that rank.
const Shape* weight_shape(const TensorMap& tensors, const std::string& module, int64_t rank) {
  const auto found = tensors.find(module + ".weight");
  const bool fits =
      found != tensors.end() && found->second.rank() == rank && found->second.size() > 0;
  return fits ? &found->second.shape() : nullptr;
}

/// Whether "layer1.0.conv1.weight" is in a layer that a plain block has.
bool is_of_plain_block(const std::string& name) {
  constexpr auto kLayers = std::to_array<std::string_view>(
      {".conv1", ".conv2", ".conv3", ".bn1", ".bn2", ".bn3", ".downsample.0", ".downsample.1"});
  const size_t start = name.find('.', name.find('.') + 1);
  return start != std::string::npos &&
         std::ranges::count(kLayers, name.substr(start, name.rfind('.') - start)) > 0;
}

void require_plain_resnet(const TensorMap& tensors) {
  if (weight_shape(tensors, "conv1", 4) == nullptr) {
    refuse_resnet_variant("its stem is not one convolution");
  }
  for (const auto& [name, tensor] : tensors) {
    if (!name.starts_with("layer")) continue;
    if (!is_of_plain_block(name)) {
      refuse_resnet_variant(fmt::format("its blocks have further layers, such as '{}'", name));
    }
    if (name.ends_with(".conv2.weight") && tensor.rank() == 4 && tensor.dim(1) < tensor.dim(0)) {
      refuse_resnet_variant(fmt::format("'{}' is a grouped convolution, as in ResNeXt", name));
    }
  }
  if (!tensors.contains("layer1.0.bn1.running_mean")) {
    refuse_resnet_variant(
        "its norms have no running statistics, as with group norm or an average of the parameters "
        "alone");
  }
  const bool is_bottleneck = tensors.contains("layer1.0.conv3.weight");
  const Shape* first =
      weight_shape(tensors, is_bottleneck ? "layer1.1.conv1" : "layer2.0.conv1", 4);
  const Shape* norm = weight_shape(tensors, is_bottleneck ? "layer1.1.bn1" : "layer2.0.bn1", 1);
  if (first != nullptr && norm != nullptr && norm->at(0) != first->at(0) &&
      norm->at(0) == first->at(1)) {
    refuse_resnet_variant("its norms come before the convolutions");
  }
}

}  // namespace

void refuse_resnet_variant(const std::string& evidence) {
  fail_input(
      "this kind of ResNet cannot be run: {}; 'shflbw prune' without --data cuts the weight file "
      "of "
      "any model",
      evidence);
}

std::optional<ResNetConfig> resnet_shape(const TensorMap& tensors) {
  const auto filter = [&](size_t stage, int64_t index, const char* layer) {
    return weight_shape(tensors, fmt::format("layer{}.{}.{}", stage + 1, index, layer), 4);
  };
  if (filter(0, 0, "conv1") == nullptr) return std::nullopt;
  require_plain_resnet(tensors);
  const Shape& stem = tensors.at("conv1.weight").shape();
  if (stem[1] != 1 && stem[1] != 3) {
    refuse_resnet_variant(fmt::format("it takes images of {} channels", stem[1]));
  }
  const Shape* classifier = weight_shape(tensors, "fc", 2);
  ResNetConfig config{.block = ResNetConfig::Block::kBasic,
                      .depths = {},
                      .widths = {},
                      .stem = stem[3] == kImageNetStemSide ? ResNetConfig::Stem::kImageNet
                                                           : ResNetConfig::Stem::kSmall,
                      .stem_width = stem[0],
                      .channels = stem[1],
                      .classes = classifier == nullptr ? 0 : classifier->front()};
  for (size_t stage = 0; filter(stage, 0, "conv1") != nullptr; ++stage) {
    config.widths.push_back(filter(stage, 0, "conv1")->front());
    config.depths.push_back(1);
    while (filter(stage, config.depths.back(), "conv1") != nullptr) ++config.depths.back();
  }
  if (const Shape* last = filter(0, 0, "conv3")) {
    config.block = ResNetConfig::Block::kBottleneck;
    config.expansion = std::max<int64_t>(1, last->front() / config.widths.front());
  }
  if (config.depths.size() > 1 && filter(1, 0, "downsample.0") == nullptr) {
    config.shortcut = ResNetConfig::Shortcut::kZeroPad;
  }
  return config;
}

}  // namespace shflbw
