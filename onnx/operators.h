#pragma once

// The operators. README.md defines their inputs and attributes, and
// python/shflbw/onnx/_functions.py what they compute.

#include <functional>

#include <shflbw/kernels/activation.h>
#include <shflbw/kernels/conv_geometry.h>
#include <shflbw/onnx/call.h>

namespace shflbw::onnx {

/// The newest meaning of a node that this library knows. Files of every older one keep running.
inline constexpr int64_t kOperatorVersion = 1;

/// One node, with its weights packed. Any number of threads may run it at once.
class Operator {
 public:
  virtual ~Operator() = default;
  virtual void run(const Call& call) const = 0;
};

struct OperatorType {
  std::string name;
  /// The output is f32. An undefined type is left to the operator to check.
  std::vector<ONNXTensorElementDataType> inputs;
  std::function<std::unique_ptr<Operator>(const Node&)> make;
};

/// SparseLinear and SparseConv, each with every epilogue.
std::vector<OperatorType> product_types();
/// The norm, the pooling and attention.
std::vector<OperatorType> other_types();

/// The attribute `packed`, which has a flag for the input, the residual and the output.
struct Ports {
  Ports(const Node& node, bool has_images);

  Port input;
  Port residual;
  Port output;
};

/// A layer norm whose gain and bias are two neighbouring inputs.
class StoredNorm {
 public:
  StoredNorm(const Node& node, size_t first_input);
  cpu::Normalization view() const { return {gain_, bias_, epsilon_}; }

 private:
  std::vector<float> gain_;
  std::vector<float> bias_;
  float epsilon_;
};

/// From the attributes `kernel_shape`, `strides` and `pads`, which must be alike on all sides.
ConvGeometry read_window(const Node& node);

}  // namespace shflbw::onnx
