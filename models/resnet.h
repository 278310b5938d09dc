#pragma once

#include <vector>

#include <shflbw/layers/module.h>

namespace shflbw {

/// The defaults are ResNet50 v1.5.
struct ResNetConfig {
  enum class Block : uint8_t { kBasic, kBottleneck };
  /// kImageNet is a 7x7 convolution of stride 2 and a max-pool; kSmall is one 3x3 convolution.
  enum class Stem : uint8_t { kImageNet, kSmall };
  /// Where a block changes shape: a 1x1 convolution, or subsampling with zero channels added.
  enum class Shortcut : uint8_t { kProjection, kZeroPad };

  Block block = Block::kBottleneck;
  /// Blocks and width of each stage. Every stage but the first halves the image.
  std::vector<int64_t> depths = {3, 4, 6, 3};
  std::vector<int64_t> widths = {64, 128, 256, 512};
  Stem stem = Stem::kImageNet;
  int64_t stem_width = 64;
  /// Of the small stem.
  int64_t stem_stride = 1;
  Shortcut shortcut = Shortcut::kProjection;
  int64_t channels = 3;
  int64_t classes = 1000;
  /// A bottleneck puts out this many times its width. The wide ResNets have 2.
  int64_t expansion = 4;

  int64_t block_outputs(int64_t width) const {
    return block == Block::kBottleneck ? expansion * width : width;
  }
};

class Conv2d;
class Linear;
class ResidualBlock;

/// Tensor names are torchvision's.
class ResNet final : public Module {
 public:
  explicit ResNet(const ResNetConfig& config);

  /// Images [N, H, W, C] to logits [N, classes].
  Variable forward(const Variable& images);

 private:
  bool pools_stem_;
  Conv2d* stem_;
  std::vector<ResidualBlock*> blocks_;
  Linear* classifier_;
};

}  // namespace shflbw
