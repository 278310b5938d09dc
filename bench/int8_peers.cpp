// Times single layers on the sparse and the dense int8 kernel and on oneDNN's int8, all in turns.
// Prints one JSON object a layer, for compare.py.
//
//   int8_peers THREADS SPARSITY[:VECTOR] SECONDS CASE...
//
// Our linear layers take and give f32. oneDNN gets its input in bytes already, and is spared the
// scales and the bias.

#include <algorithm>
#include <numeric>

#include <shflbw/core/check.h>
#include <shflbw/core/cpu/onednn.h>
#include <shflbw/tasks/speed/layer_timing.h>

#include "named_cases.h"

namespace shflbw {
namespace {

using cpu::FormatTag;
using cpu::MemoryDesc;
using Type = dnnl::memory::data_type;

/// Within [0, 127], so that oneDNN's sums do not saturate without VNNI.
Tensor random_bytes(const Shape& shape, Random& random) {
  Tensor bytes = Tensor::empty(shape, Device::kCpu, DType::kU8);
  std::generate_n(bytes.data<uint8_t>(), bytes.size(), [&] { return random.below(128); });
  return bytes;
}

struct Operands {
  Tensor input;
  Tensor weight;
  Shape output;
};

/// Packs the weights as the primitive wants them, in memory from our allocator.
BenchProduct prepared(const dnnl::primitive_desc& chosen, const MemoryDesc& plain_weights,
                      const Operands& operands, DType output_type) {
  const dnnl::engine& engine = cpu::onednn_engine();
  const auto size = static_cast<int64_t>(chosen.weights_desc(0).get_size());
  const Tensor packed = Tensor::empty({size}, Device::kCpu, DType::kU8);
  const Tensor output = Tensor::empty(operands.output, Device::kCpu, output_type);
  dnnl::memory from(plain_weights, engine, operands.weight.raw());
  dnnl::memory to(chosen.weights_desc(0), engine, packed.raw());
  dnnl::reorder(from, to).execute(cpu::onednn_stream(), from, to);
  const std::unordered_map<int, dnnl::memory> arguments = {
      {DNNL_ARG_SRC, {chosen.src_desc(0), engine, operands.input.raw()}},
      {DNNL_ARG_WEIGHTS, to},
      {DNNL_ARG_DST, {chosen.dst_desc(0), engine, output.raw()}}};
  return [=, primitive = dnnl::primitive(chosen), owned = std::array{packed, operands.input}] {
    primitive.execute(cpu::onednn_stream(), arguments);
    return Tensor(output);
  };
}

/// A linear layer runs as a 1x1 convolution to f32, and a convolution writes bytes as ours does.
BenchProduct as_convolution(const BenchCase& layer, const Operands& operands) {
  const ConvGeometry window = layer.convolution.value_or(ConvGeometry{});
  const Shape in = layer.convolution ? layer.input : Shape{1, 1, layer.input[0], layer.input[1]};
  const Shape out = window.output_shape(in, layer.rows);
  const Shape filters{layer.rows, in[3], window.kernel_height, window.kernel_width};
  const cpu::ConvProblem problem{.input = {{in[0], in[3], in[1], in[2]}, Type::u8, FormatTag::nhwc},
                                 .filters = {filters, Type::s8, FormatTag::any},
                                 .output = {{out[0], out[3], out[1], out[2]},
                                            layer.convolution ? Type::u8 : Type::f32,
                                            FormatTag::nhwc},
                                 .strides = Shape(2, window.stride),
                                 .padding = Shape(2, window.padding)};
  return prepared(cpu::describe_forward(problem, dnnl::prop_kind::forward_inference),
                  {filters, Type::s8, FormatTag::oihw}, operands,
                  layer.convolution ? DType::kU8 : DType::kF32);
}

BenchProduct as_matmul(const BenchCase& layer, const Operands& operands) {
  const Shape weights{layer.columns(), layer.rows};
  return prepared(cpu::describe_matmul({layer.input, Type::u8, FormatTag::ab},
                                       {weights, Type::s8, FormatTag::any},
                                       {operands.output, Type::f32, FormatTag::ab}),
                  {weights, Type::s8, FormatTag::ba}, operands, DType::kF32);
}

/// The last token's results against plain sums.
void check_linear_peer(const BenchProduct& peer, const Operands& operands) {
  const Tensor result = peer();
  const int64_t rows = result.dim(1);
  const int64_t columns = operands.input.dim(1);
  const uint8_t* token = operands.input.data<uint8_t>() + operands.input.size() - columns;
  for (int64_t row = 0; row < rows; ++row) {
    const uint8_t* weights = operands.weight.data<uint8_t>() + row * columns;
    const int sum = std::inner_product(token, token + columns, weights, 0);
    require(result.data()[result.size() - rows + row] == static_cast<float>(sum),
            "oneDNN's sums are wrong");
  }
}

/// Of the primitives that can run the layer, the faster.
BenchProduct on_onednn(const BenchCase& layer, const Shape& output) {
  Random random(2);
  const Operands operands{random_bytes(layer.input, random),
                          random_bytes({layer.rows, layer.columns()}, random), output};
  if (layer.convolution) return as_convolution(layer, operands);
  const std::vector<BenchProduct> forms = {as_convolution(layer, operands),
                                           as_matmul(layer, operands)};
  for (const BenchProduct& form : forms) check_linear_peer(form, operands);
  const std::vector<double> ms = interleaved_ms(forms, {.seconds = 0.05});
  return forms[std::ranges::min_element(ms) - ms.begin()];
}

Json time_against_onednn(const BenchCase& shape, const BenchSettings& settings) {
  const BenchLayer layer(shape, settings);
  const Tensor result = layer.sparse();
  require_same_result(shape.name, result, layer.dense(), DType::kI8);
  const std::vector<double> ms =
      interleaved_ms({on_onednn(shape, result.shape()), layer.sparse, layer.dense}, settings);
  return Json::object(
      {{"name", shape.name}, {"onednn", ms[0]}, {"shflbw", ms[1]}, {"dense", ms[2]}});
}

}  // namespace
}  // namespace shflbw

int main(int count, char** words) {
  return shflbw::print_timed_cases({words, words + count}, shflbw::time_against_onednn,
                                   shflbw::DType::kI8);
}
