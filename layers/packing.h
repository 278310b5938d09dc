#pragma once

#include <memory>
#include <optional>
#include <span>

#include <shflbw/core/packed_kernel.h>
#include <shflbw/core/sparse/mask.h>

namespace shflbw {

struct SparseMatrix;

/// Which kernels evaluate masked weights. kAuto times both at each input size and takes the faster.
enum class Kernels : uint8_t { kSparse, kDense, kAuto };

/// The part of a Weight that evaluation sees: how it is to be packed, and the kernel once it is.
struct Packing {
  /// What the weight brings to pack().
  struct Source {
    /// Its shape and device count even where `unexpanded` has the values.
    const Tensor& value;
    const Mask* mask;
    std::optional<ConvGeometry> convolution;
    const Tensor& bias;
    /// Undefined, or a factor for each row.
    const Tensor& row_scale;
    /// Whether all that read its output round it; absent if they are not known.
    std::optional<bool> feeds_int8;
  };

  bool wants_int8() const { return storage == DType::kI8 && !(tuning && tuning->keeps_f32); }
  void pack(Kernels kernels, const Source& source);

  DType storage = DType::kF32;
  std::optional<ValueRange> range;
  /// Absent until the layer has seen examples.
  std::optional<Int8Tuning> tuning;
  /// What a file held. The bytes count only while they stand for the weight's values.
  std::shared_ptr<const SparseMatrix> unexpanded;
  std::shared_ptr<const cpu::RoundedWeight> rounded;

  std::unique_ptr<PackedKernel> kernel;
  const void* packed_bias = nullptr;

 private:
  PackSpec spec_for(std::span<const float> values, const Source& source) const;
  void pack_masked(Kernels kernels, const Source& source);
};

}  // namespace shflbw
