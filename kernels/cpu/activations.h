#pragma once

// What products read and write. README.md in this folder draws the layouts.

#include <optional>
#include <span>

#include <shflbw/kernels/cpu/context.h>
#include <shflbw/kernels/layout.h>

namespace shflbw::cpu {

/// A view of the caller's memory, which has bytes_for() bytes. Panels are aligned to 64 bytes.
struct Activations {
  /// Null where there are none, as for a product without a residual.
  void* data = nullptr;
  Shape shape;
  Layout layout;

  bool defined() const { return data != nullptr; }
  float* floats() const { return static_cast<float*>(data); }
  int64_t size() const { return element_count(shape); }
  int64_t channels() const { return shape.back(); }
  int64_t tokens() const { return size() / std::max<int64_t>(channels(), 1); }
};

/// Throws unless this processor has a kernel with that layout.
int64_t bytes_for(const Shape& shape, Layout layout);

/// Activations with the memory that they lie in, if that is not another's.
struct HeldActivations : Activations {
  Memory memory = {};
};

HeldActivations make_activations(const Shape& shape, Layout layout, const Context& context);

/// Each token is brought to mean 0 and variance 1, multiplied by `gain` and moved by `bias`.
struct Normalization {
  std::span<const float> gain;
  std::span<const float> bias;
  float epsilon = 1e-5F;
};

/// Copies between any two layouts, except into bytes, which only products write.
void convert(const Activations& source, const Activations& target, const Context& context);
/// `source` itself if it has that layout or is undefined, and otherwise a copy.
HeldActivations as_layout(const Activations& source, Layout layout, const Context& context);

/// The two are f32 in one layout, plain or panels, and may be the same. The result does not depend
/// on the layout.
void normalize(const Activations& source, const Normalization& norm, const Activations& target,
               const Context& context);

}  // namespace shflbw::cpu
