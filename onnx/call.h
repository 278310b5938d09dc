#pragma once

// One run of a node. Between two of our nodes, activations may stay in the kernels' own layout. The
// runtime then sees a vector of floats, which starts with their shape and layout, and which
// README.md calls packed.

#include <shflbw/kernels/cpu/activations.h>
#include <shflbw/onnx/runtime.h>

namespace shflbw::onnx {

/// How a node takes or gives some activations.
struct Port {
  bool is_packed = false;
  /// Whether plain ones are images [N, C, H, W].
  bool has_images = false;
};

class Call {
 public:
  Call(OrtKernelContext* call, const cpu::Context& context) : call_(call), context_(context) {}

  const cpu::Context& context() const { return context_; }
  Array array(size_t input) const;
  /// Throws if packed ones cannot be what one of our nodes wrote.
  cpu::Activations input(size_t index, Port port) const;
  /// Has the runtime allocate it. `own` is its layout if it is packed.
  cpu::Activations output(const Shape& shape, Port port, Layout own) const;

 private:
  void* allocate_output(const Shape& shape) const;

  OrtKernelContext* call_;
  cpu::Context context_;
};

}  // namespace shflbw::onnx
