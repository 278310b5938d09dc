#pragma once

#include <shflbw/core/ops/batch_norm.h>
#include <shflbw/layers/module.h>

namespace shflbw {

/// Over images [N, H, W, C]. A Conv2d that it follows runs it; see Conv2d::follow_with.
class BatchNorm2d final : public Module {
 public:
  explicit BatchNorm2d(int64_t channels);

  Variable forward(const Variable& images, bool relu = false, const Variable& residual = {});
  ChannelAffine folded() const { return fold_batch_norm(state()); }
  BatchNormState state() const;

 private:
  Parameter& weight_;
  Parameter& bias_;
  Parameter& running_mean_;
  Parameter& running_variance_;
};

class LayerNorm final : public Module {
 public:
  explicit LayerNorm(int64_t width);

  /// `layout` is the input_layout of the layer that reads the result.
  Variable forward(const Variable& x, Layout layout = {}) const;
  Variable forward(const Variable& x, int layout) const {
    return forward(x, Layout::numbered(layout));
  }

 private:
  Parameter& weight_;
  Parameter& bias_;
};

}  // namespace shflbw
