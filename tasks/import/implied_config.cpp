#include <shflbw/core/check.h>
#include <shflbw/tasks/import/implied_config.h>
#include <shflbw/tasks/import/marian.h>

namespace shflbw {
namespace {

constexpr int64_t kImageNetStemSide = 7;

/// Null unless the convolution is there.
const Shape* filter_shape(const TensorMap& tensors, const std::string& convolution) {
  const auto found = tensors.find(convolution + ".weight");
  return found != tensors.end() && found->second.rank() == 4 ? &found->second.shape() : nullptr;
}

std::optional<Json> implied_resnet(const TensorMap& tensors) {
  const auto block = [&](size_t stage, int64_t index) {
    return filter_shape(tensors, fmt::format("layer{}.{}.conv1", stage + 1, index));
  };
  const Shape* stem = filter_shape(tensors, "conv1");
  if (stem == nullptr || stem->back() != kImageNetStemSide) return std::nullopt;
  std::vector<int64_t> depths;
  std::vector<int64_t> widths;
  for (size_t stage = 0; block(stage, 0) != nullptr; ++stage) {
    widths.push_back(block(stage, 0)->front());
    depths.push_back(1);
    while (block(stage, depths.back()) != nullptr) ++depths.back();
  }
  if (depths.empty()) return std::nullopt;
  const bool bottleneck = filter_shape(tensors, "layer1.0.conv3") != nullptr;
  const Json model = Json::object({{"type", "resnet"},
                                   {"block", bottleneck ? "bottleneck" : "basic"},
                                   {"depths", depths},
                                   {"widths", widths},
                                   {"stem_width", stem->at(0)},
                                   {"channels", stem->at(1)}});
  return Json::object({{"model", model}, {"data", Json::object({{"type", "image_folder"}})}});
}

}  // namespace

std::optional<Json> implied_config(const WeightFile& weights) {
  if (!came_from_marian(weights)) return implied_resnet(weights.tensors);
  // A translation model takes the rest from the config that its weights carry.
  return Json::object({{"model", Json::object({{"type", "transformer"}})}});
}

}  // namespace shflbw
