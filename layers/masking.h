#pragma once

#include <memory>
#include <optional>

#include <shflbw/core/autograd.h>
#include <shflbw/core/conv_geometry.h>
#include <shflbw/core/sparse/mask.h>

namespace shflbw {

class TrainingKernel;

/// The part of a Weight that training sees: its mask, and the compact form of its kept values.
class Masking {
 public:
  /// Null for a dense weight.
  const Mask* mask() const { return mask_ ? &*mask_ : nullptr; }
  /// The mask as u8 [M, K] beside the whole values; undefined where those are absent.
  const Tensor& keep() const { return keep_; }
  /// Without a device, the whole values are absent.
  void set(Mask mask, std::optional<Device> device);
  void drop_keep() { keep_ = {}; }
  void move_to(Device device) { keep_ = keep_.to(device); }

  bool is_compact() const { return kept_.defined(); }
  /// The leaf of the kernel's values, while the weight is compact.
  const Variable& kept() const { return kept_; }
  const std::shared_ptr<TrainingKernel>& kernel() const { return kernel_; }
  /// Copies what the mask keeps of `whole` into the kernel.
  void compact(const Tensor& whole, const std::optional<ConvGeometry>& convolution);
  /// Returns the whole values.
  Tensor expand();
  /// The product of a compact weight, which gradients flow through.
  Variable multiply(const Variable& input, const Variable& bias,
                    const std::optional<ConvGeometry>& convolution) const;

 private:
  std::optional<Mask> mask_;
  Tensor keep_;
  /// It lasts as long as the mask, so that only a cut rebuilds its structure.
  std::shared_ptr<TrainingKernel> kernel_;
  Variable kept_;
};

}  // namespace shflbw
