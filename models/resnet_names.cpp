#include <algorithm>
#include <array>

#include <shflbw/core/check.h>
#include <shflbw/core/text/near_names.h>
#include <shflbw/models/resnet_names.h>

namespace shflbw {
namespace {

/// The modules of a ResNet's body. A stage's name has its number between two fixed parts.
struct ResNetSpelling {
  std::string_view stem;
  std::string_view stem_norm;
  std::string_view before_number;
  int first_number;
  std::string_view after_number = ".";
  std::string_view first_convolution = "0.conv1.weight";

  std::string stage(int index) const {
    return fmt::format("{}{}{}", before_number, first_number + index, after_number);
  }
};

constexpr auto kResNetSpellings = std::to_array<ResNetSpelling>({
    // torchvision and timm
    {"conv1.", "bn1.", "layer", 1},
    // NVIDIA's examples
    {"conv1.", "bn1.", "layers.", 0},
    // torchvision's children in an nn.Sequential, as fastai keeps them
    {"0.", "1.", "", 4},
    // transformers
    {"embedder.embedder.convolution.", "embedder.embedder.normalization.", "encoder.stages.", 0,
     ".layers.", "0.layer.0.convolution.weight"},
});

/// Within a block: theirs, and ours.
constexpr auto kBlockRenamings = std::to_array<std::pair<std::string_view, std::string_view>>({
    {".layer.0.convolution.", ".conv1."},
    {".layer.1.convolution.", ".conv2."},
    {".layer.2.convolution.", ".conv3."},
    {".layer.0.normalization.", ".bn1."},
    {".layer.1.normalization.", ".bn2."},
    {".layer.2.normalization.", ".bn3."},
    {".shortcut.convolution.", ".downsample.0."},
    {".shortcut.normalization.", ".downsample.1."},
    {".shortcut.", ".downsample."},
});

using NamePairs = std::map<std::string, std::string>;

bool has_module(const ShapeMap& shapes, const std::string& prefix) {
  const auto next = shapes.lower_bound(prefix);
  return next != shapes.end() && next->first.starts_with(prefix);
}

bool is_spelt_so(const ShapeMap& shapes, const std::string& prefix,
                 const ResNetSpelling& spelling) {
  return (prefix.empty() || prefix.ends_with('.')) &&
         has_module(shapes, prefix + std::string(spelling.stem)) &&
         shapes.contains(prefix + spelling.stage(0) + std::string(spelling.first_convolution));
}

NamePairs body_names(const ShapeMap& shapes, const std::string& prefix,
                     const ResNetSpelling& spelling) {
  NamePairs modules = {{prefix + std::string(spelling.stem), "conv1."},
                       {prefix + std::string(spelling.stem_norm), "bn1."}};
  // In a Sequential, the numbers go on into the head, which has no blocks.
  for (int index = 0;
       shapes.contains(prefix + spelling.stage(index) + std::string(spelling.first_convolution));
       ++index) {
    modules[prefix + spelling.stage(index)] = fmt::format("layer{}.", index + 1);
  }
  NamePairs names;
  for (const auto& [name, shape] : shapes) {
    for (const auto& [theirs, ours] : modules) {
      if (!name.starts_with(theirs)) continue;
      std::string& renamed = names[name] = ours + name.substr(theirs.size());
      for (const auto& [from, to] : kBlockRenamings) {
        const size_t at = renamed.find(from);
        if (at != std::string::npos) renamed.replace(at, from.size(), to);
      }
    }
  }
  return names;
}

std::string bias_beside(const std::string& weight) {
  return weight.substr(0, weight.rfind('.')) + ".bias";
}

/// The weights of the layers outside the body. A vector without a bias is no layer, but something
/// like a loss's weight for each class.
std::vector<std::string> head_layers(const ShapeMap& shapes, const NamePairs& body) {
  std::vector<std::string> layers;
  for (const auto& [name, shape] : shapes) {
    const bool is_of_loss =
        name.find("loss") != std::string::npos || name.find("criterion") != std::string::npos;
    if (body.contains(name) || !name.ends_with(".weight") || is_of_loss) continue;
    if (shape.size() > 1 || shapes.contains(bias_beside(name))) layers.push_back(name);
  }
  return layers;
}

}  // namespace

std::vector<std::string> resnet_prefixes(const ShapeMap& shapes) {
  std::vector<std::string> prefixes;
  for (const ResNetSpelling& spelling : kResNetSpellings) {
    const std::string mark = spelling.stage(0) + std::string(spelling.first_convolution);
    for (const auto& [name, shape] : shapes) {
      if (!name.ends_with(mark)) continue;
      const std::string prefix = name.substr(0, name.size() - mark.size());
      if (is_spelt_so(shapes, prefix, spelling)) prefixes.push_back(prefix);
    }
  }
  return prefixes;
}

NamePairs resnet_names(const ShapeMap& shapes, const std::string& prefix,
                       std::vector<std::string>& notes) {
  const auto* spelling = std::ranges::find_if(kResNetSpellings, [&](const ResNetSpelling& each) {
    return is_spelt_so(shapes, prefix, each);
  });
  require(spelling != kResNetSpellings.end(), "there is no ResNet at '{}'", prefix);
  NamePairs names = body_names(shapes, prefix, *spelling);

  const std::vector<std::string> head = head_layers(shapes, names);
  const auto is_convolution = [&](const std::string& name) { return shapes.at(name).size() == 4; };
  for (const std::string& layer : head) {
    // torchvision's FCN and DeepLab, whose dilation does not show in the body's tensors.
    if (prefix.ends_with("backbone.") && layer.find("classifier.") != std::string::npos &&
        is_convolution(layer)) {
      fail_input(
          "'{}' shows a segmentation model, whose ResNet is dilated and cannot be run; 'shflbw "
          "prune' without --data cuts the weights of any model",
          layer);
    }
  }
  if (head.size() == 1 && shapes.at(head.front()).size() == 2) {
    names[head.front()] = "fc.weight";
    if (shapes.contains(bias_beside(head.front()))) names[bias_beside(head.front())] = "fc.bias";
  } else if (!head.empty()) {
    notes.push_back(fmt::format(
        "the head has {}, and only a single linear layer can be run, so the head is not used",
        some_of(head)));
  }
  return names;
}

}  // namespace shflbw
