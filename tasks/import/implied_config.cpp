#include <shflbw/tasks/import/implied_config.h>
#include <shflbw/tasks/import/marian.h>
#include <shflbw/tasks/import/resnet_shape.h>

namespace shflbw {

std::optional<Json> implied_config(const WeightFile& weights) {
  // Each family takes the rest from the weights.
  if (came_from_marian(weights)) {
    return Json::object({{"model", Json::object({{"type", "transformer"}})}});
  }
  const std::optional<ResNetConfig> resnet = resnet_shape(weights.tensors);
  if (!resnet || resnet->stem != ResNetConfig::Stem::kImageNet) return std::nullopt;
  return Json::object({{"model", Json::object({{"type", "resnet"}})},
                       {"data", Json::object({{"type", "image_folder"}})}});
}

}  // namespace shflbw
