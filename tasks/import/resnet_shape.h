#pragma once

#include <optional>

#include <shflbw/core/tensor.h>
#include <shflbw/models/resnet.h>

namespace shflbw {

/// The architecture that tensors under our names show; nothing unless they are a ResNet's. Its
/// `classes` is 0 if they have no classifier. A variant that we cannot run is an InputError of one
/// line, which names no file.
std::optional<ResNetConfig> resnet_shape(const TensorMap& tensors);

/// The same error, for a variant that shows elsewhere than in the tensors.
[[noreturn]] void refuse_resnet_variant(const std::string& evidence);

}  // namespace shflbw
