#include <shflbw/core/check.h>
#include <shflbw/core/ops/pooling.h>
#include <shflbw/layers/chain.h>
#include <shflbw/layers/conv2d.h>
#include <shflbw/models/resnet.h>

namespace shflbw {
namespace {

ConvGeometry same_padding(int64_t kernel, int64_t stride) {
  return {kernel, kernel, stride, kernel / 2};
}

}  // namespace

class ResidualBlock final : public Module {
 public:
  ResidualBlock(const ResNetConfig& config, int64_t inputs, int64_t width, int64_t stride)
      : stride_(stride), outputs_(config.block_outputs(width)) {
    if (config.block == ResNetConfig::Block::kBottleneck) {
      // Version 1.5 puts the stride on the 3x3 convolution.
      path_ = {add_normalised("conv1", "bn1", inputs, width, same_padding(1, 1)),
               add_normalised("conv2", "bn2", width, width, same_padding(3, stride)),
               add_normalised("conv3", "bn3", width, outputs_, same_padding(1, 1))};
    } else {
      path_ = {add_normalised("conv1", "bn1", inputs, width, same_padding(3, stride)),
               add_normalised("conv2", "bn2", width, outputs_, same_padding(3, 1))};
    }
    if (changes_shape(inputs) && config.shortcut == ResNetConfig::Shortcut::kProjection) {
      projection_ =
          add_normalised("downsample.0", "downsample.1", inputs, outputs_, same_padding(1, stride));
    }
    for (size_t i = 0; i + 1 < path_.size(); ++i)
      path_[i]->weight().readers().direct = {&path_[i + 1]->weight()};
    passes_input_on_ = !changes_shape(inputs);
  }

  /// Takes the readers of its output, and returns those of its input.
  Weight::Readers connect(const Weight::Readers& of_output) {
    std::vector<Weight*> all = of_output.later;
    all.insert(all.end(), of_output.direct.begin(), of_output.direct.end());
    path_.back()->weight().readers() = of_output;
    Weight::Readers of_input{{&path_.front()->weight()}};
    if (passes_input_on_) of_input.later = all;
    if (projection_ != nullptr) {
      projection_->weight().readers().later = all;
      of_input.direct.push_back(&projection_->weight());
    }
    return of_input;
  }

  Variable forward(const Variable& x) {
    Variable y = x;
    for (Conv2d* conv : path_) {
      const Variable residual = conv == path_.back() ? shortcut(x) : Variable();
      y = conv->forward(
          y, {.activation = Activation::kRelu, .residual = residual, .keep_layout = true});
    }
    return y;
  }

 private:
  Conv2d* add_normalised(const char* conv_name, const char* norm_name, int64_t inputs,
                         int64_t outputs, const ConvGeometry& geometry) {
    auto& conv = add_child<Conv2d>(conv_name, inputs, outputs, geometry);
    conv.follow_with(add_child<BatchNorm2d>(norm_name, outputs));
    return &conv;
  }

  bool changes_shape(int64_t inputs) const { return stride_ != 1 || inputs != outputs_; }

  Variable shortcut(const Variable& x) {
    if (projection_ != nullptr) return projection_->forward(x, {.keep_layout = true});
    return changes_shape(x.dim(-1)) ? subsample_and_pad(x, stride_, outputs_) : x;
  }

  int64_t stride_;
  int64_t outputs_;
  std::vector<Conv2d*> path_;
  Conv2d* projection_ = nullptr;
  bool passes_input_on_ = false;
};

ResNet::ResNet(const ResNetConfig& config)
    : pools_stem_(config.stem == ResNetConfig::Stem::kImageNet) {
  require(config.depths.size() == config.widths.size(), "ResNet: {} depths need as many widths",
          config.depths.size());
  stem_ = &add_child<Conv2d>("conv1", config.channels, config.stem_width,
                             pools_stem_ ? same_padding(7, 2) : same_padding(3, config.stem_stride),
                             Weight::Pruning::kOnRequest);
  stem_->follow_with(add_child<BatchNorm2d>("bn1", config.stem_width));
  int64_t channels = config.stem_width;
  for (size_t stage = 0; stage < config.depths.size(); ++stage) {
    for (int64_t index = 0; index < config.depths[stage]; ++index) {
      const int64_t stride = stage > 0 && index == 0 ? 2 : 1;
      blocks_.push_back(&add_child<ResidualBlock>(fmt::format("layer{}.{}", stage + 1, index),
                                                  config, channels, config.widths[stage], stride));
      channels = config.block_outputs(config.widths[stage]);
    }
  }
  classifier_ =
      &add_child<Linear>("fc", channels, config.classes, true, Weight::Pruning::kOnRequest);
  Weight::Readers readers{.later = {&classifier_->weight()}};
  for (size_t index = blocks_.size(); index-- > 0;) readers = blocks_[index]->connect(readers);
  stem_->weight().readers() = readers;
}

Variable ResNet::forward(const Variable& images) {
  const auto run_block = [this](size_t index, const Variable& x) {
    if (index > blocks_.size()) return classifier_->forward(global_average_pool(x));
    if (index > 0) return blocks_[index - 1]->forward(x);
    // Pooling reads the bytes of an int8 kernel, but not the layout of a GPU's.
    const bool hands_on = !pools_stem_ || x.value().device() == Device::kCpu;
    const Variable y =
        stem_->forward(x, {.activation = Activation::kRelu, .keep_layout = hands_on});
    return pools_stem_ ? max_pool(y, same_padding(3, 2)) : y;
  };
  return run_chain(images, blocks_.size() + 2, run_block, this);
}

}  // namespace shflbw
