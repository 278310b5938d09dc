#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cpu/attention.h>
#include <shflbw/kernels/cpu/packed_weight.h>
#include <shflbw/onnx/operators.h>

namespace shflbw::onnx {
namespace {

/// What `input` is in, if that is f32.
Layout floats_like(const cpu::Activations& input) {
  return input.layout.is_in_bytes() ? Layout{} : input.layout;
}

class Norm final : public Operator {
 public:
  explicit Norm(const Node& node) : ports_(node, false), norm_(node, 1) {}

  void run(const Call& call) const override {
    const cpu::Activations input = call.input(0, ports_.input);
    const cpu::Activations output = call.output(input.shape, ports_.output, floats_like(input));
    const bool converts = input.layout != output.layout;
    if (converts) cpu::convert(input, output, call.context());
    cpu::normalize(converts ? output : input, norm_.view(), output, call.context());
  }

 private:
  Ports ports_;
  StoredNorm norm_;
};

class MaxPool final : public Operator {
 public:
  explicit MaxPool(const Node& node) : ports_(node, true), window_(read_window(node)) {
    require(ports_.input.is_packed && ports_.output.is_packed &&
                window_.padding < std::min(window_.kernel_height, window_.kernel_width),
            "it takes and gives packed bytes, with less padding than its window");
  }

  void run(const Call& call) const override {
    const cpu::Activations input = call.input(0, ports_.input);
    const Shape shape = window_.output_shape(input.shape, input.channels());
    cpu::max_pool_bytes(input, window_, call.output(shape, ports_.output, input.layout),
                        call.context());
  }

 private:
  Ports ports_;
  ConvGeometry window_;
};

class Attention final : public Operator {
 public:
  Attention(const Node& node, bool has_mask)
      : ports_(node, false),
        heads_(node.integer("heads")),
        scale_(node.number("scale")),
        has_mask_(has_mask) {}

  void run(const Call& call) const override {
    cpu::SelfAttention attention{call.input(0, ports_.input), heads_, scale_};
    if (has_mask_) {
      const Array mask = call.array(1);
      attention.mask = {mask.values<float>().data(), mask.shape};
      while (attention.mask.shape.size() < 4)
        attention.mask.shape.insert(attention.mask.shape.begin(), 1);
    }
    const cpu::Activations& input = attention.projections;
    attention.output = call.output(with_last_dim(input.shape, input.channels() / 3), ports_.output,
                                   floats_like(input));
    cpu::attend(attention, call.context());
  }

 private:
  Ports ports_;
  int64_t heads_;
  float scale_;
  bool has_mask_;
};

}  // namespace

Ports::Ports(const Node& node, bool has_images) {
  const Shape packed = node.integers("packed", 3, 0);
  input = {packed[0] != 0, has_images};
  residual = {packed[1] != 0, has_images};
  output = {packed[2] != 0, has_images};
}

StoredNorm::StoredNorm(const Node& node, size_t first_input) : epsilon_(node.number("epsilon")) {
  const std::span gain = node.constant(first_input).values<float>();
  const std::span bias = node.constant(first_input + 1).values<float>();
  gain_.assign(gain.begin(), gain.end());
  bias_.assign(bias.begin(), bias.end());
}

ConvGeometry read_window(const Node& node) {
  constexpr int64_t kLargest = 1024;
  const Shape size = node.integers("kernel_shape", 2, 1);
  const Shape strides = node.integers("strides", 2, 1);
  const Shape pads = node.integers("pads", 4, 0);
  require(strides == Shape(2, strides[0]) && pads == Shape(4, pads[0]) &&
              std::max({size[0], size[1], strides[0], pads[0]}) <= kLargest,
          "no kernel takes a window {} with strides {} and pads {}", size, strides, pads);
  return {size[0], size[1], strides[0], pads[0]};
}

std::vector<OperatorType> other_types() {
  constexpr auto kF32 = ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT;
  return {{"TokenNorm",
           {kF32, kF32, kF32},
           [](const Node& node) { return std::make_unique<Norm>(node); }},
          {"ByteMaxPool", {kF32}, [](const Node& node) { return std::make_unique<MaxPool>(node); }},
          {"SelfAttention",
           {kF32},
           [](const Node& node) { return std::make_unique<Attention>(node, false); }},
          {"MaskedSelfAttention", {kF32, kF32}, [](const Node& node) {
             return std::make_unique<Attention>(node, true);
           }}};
}

}  // namespace shflbw::onnx
