#pragma once

// What torchvision, timm, transformers and training code call the tensors of a ResNet.

#include <map>
#include <string>
#include <vector>

#include <shflbw/core/shape.h>

namespace shflbw {

/// A file's tensors, by name.
using ShapeMap = std::map<std::string, Shape>;

/// What the names of each ResNet in the file start with: nothing, or something like "backbone.".
std::vector<std::string> resnet_prefixes(const ShapeMap& shapes);

/// Our name for each tensor of the ResNet at `prefix`, and of its classifier wherever that is. A
/// head that is more than one linear layer is left out, and `notes` says so.
std::map<std::string, std::string> resnet_names(const ShapeMap& shapes, const std::string& prefix,
                                                std::vector<std::string>& notes);

}  // namespace shflbw
