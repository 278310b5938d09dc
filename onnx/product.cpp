// SparseLinear and SparseConv: a packed weight, and then perhaps a residual, an activation and a
// layer norm.

#include <cmath>
#include <numeric>

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cpu/packed_weight.h>
#include <shflbw/onnx/operators.h>

namespace shflbw::onnx {
namespace {

/// The residual and then the norm's two follow these.
enum Input : uint8_t {
  kX,
  kValues,
  kPlaces,
  kPositions,
  kScales,
  kBias,
  kBalance,
  kOutputBalance,
  kInputCount
};

struct Form {
  bool is_convolution;
  bool adds;
  Activation activation;
  bool normalizes;
};

/// The arrays of a SparsePattern, from those that the node's dense body scatters by.
class StoredPattern {
 public:
  explicit StoredPattern(const Node& node) : grid_(node.integers("grid", 3, 1)) {
    const std::span positions = node.constant(kPositions).values<int32_t>();
    const int64_t groups = grid_[0];
    const int64_t columns = grid_[1];
    const int64_t vector = grid_[2];
    rows_ = std::ssize(positions);
    require(groups <= rows_ && vector <= rows_ && groups * std::max(columns, vector) <= INT32_MAX,
            "a grid {} does not fit {} rows", grid_, rows_);
    row_order_.assign(groups * vector, -1);
    for (int32_t row = 0; row < rows_; ++row) {
      require(positions[row] >= 0 && positions[row] < groups * vector,
              "row {} cannot have the position {}", row, positions[row]);
      row_order_[positions[row]] = row;
    }
    offsets_.resize(groups + 1);
    int32_t previous = -1;
    for (const int32_t place : node.constant(kPlaces).values<int32_t>()) {
      require(place > previous && place < groups * columns,
              "the places must ascend, and be below {}", groups * columns);
      ++offsets_[place / columns + 1];
      column_ids_.push_back(static_cast<int32_t>(place % columns));
      previous = place;
    }
    std::partial_sum(offsets_.begin(), offsets_.end(), offsets_.begin());
    view().validate();
  }

  SparsePattern view() const {
    return {rows_, grid_[1], grid_[2], row_order_, offsets_, column_ids_};
  }

 private:
  Shape grid_;
  int64_t rows_ = 0;
  std::vector<int32_t> row_order_;
  std::vector<int32_t> offsets_;
  std::vector<int32_t> column_ids_;
};

/// The `count` numbers of an input, or none if they are all 1.
std::span<const float> factors_of(const Node& node, Input input, int64_t count) {
  const std::span factors = node.constant(input).values<float>();
  require(std::ssize(factors) == count, "input {} must have {} values, not {}", int{input}, count,
          factors.size());
  return std::ranges::count(factors, 1.F) == count ? std::span<const float>() : factors;
}

std::optional<cpu::ByteOutput> byte_output(const Node& node, int64_t rows, bool is_convolution) {
  if (node.integer("gives_bytes") == 0) return std::nullopt;
  cpu::ByteOutput output{factors_of(node, kOutputBalance, rows)};
  if (!is_convolution) return output;
  const ValueRange range{node.number("low"), node.number("high")};
  require(range.low < range.high && std::isfinite(range.high - range.low), "{} to {} is no range",
          range.low, range.high);
  output.range = range;
  return output;
}

std::unique_ptr<cpu::PackedWeight> pack(const Node& node, bool is_convolution) {
  const StoredPattern stored(node);
  const SparsePattern pattern = stored.view();
  const cpu::PackOptions options{node.constant(kBias).values<float>(),
                                 is_convolution ? std::optional(read_window(node)) : std::nullopt};
  const ProductShape shape(pattern.rows, pattern.columns, options.convolution);
  const std::span balance = factors_of(node, kBalance, shape.channels());
  const std::span row_scales = factors_of(node, kScales, pattern.rows);
  const Array values = node.constant(kValues);
  if (values.type != ONNX_TENSOR_ELEMENT_DATA_TYPE_INT8) {
    require(balance.empty() && row_scales.empty(), "values in f32 take scales and a balance of 1");
    return cpu::pack_floats(pattern, values.values<float>(), DType::kF32, options);
  }
  std::vector<float> scales;
  scales.reserve(pattern.row_order.size());
  for (const int32_t row : pattern.row_order)
    scales.push_back(row < 0 || row_scales.empty() ? 1 : row_scales[row]);
  return cpu::pack_bytes(pattern, {values.values<int8_t>(), scales, balance}, options,
                         byte_output(node, pattern.rows, is_convolution));
}

class Product final : public Operator {
 public:
  Product(const Node& node, const Form& form)
      : form_(form), ports_(node, form.is_convolution), weight_(pack(node, form.is_convolution)) {
    if (form.normalizes) norm_.emplace(node, kInputCount + (form.adds ? 1 : 0));
  }

  void run(const Call& call) const override {
    cpu::Product product{call.input(kX, ports_.input), {}, form_.activation};
    if (form_.adds) product.residual = call.input(kInputCount, ports_.residual);
    if (norm_) product.norm = norm_->view();
    product.output = call.output(weight_->shape().output_shape(product.input.shape), ports_.output,
                                 weight_->own_layout(product.input, form_.activation));
    weight_->multiply(product, call.context());
  }

 private:
  Form form_;
  Ports ports_;
  std::unique_ptr<const cpu::PackedWeight> weight_;
  std::optional<StoredNorm> norm_;
};

OperatorType type_of(const Form& form) {
  constexpr std::array kActivations = {"", "Relu", "Gelu", "Swish"};
  const size_t inputs = kInputCount + (form.adds ? 1 : 0) + (form.normalizes ? 2 : 0);
  OperatorType type{
      std::string(form.is_convolution ? "SparseConv" : "SparseLinear") + (form.adds ? "Add" : "") +
          kActivations.at(static_cast<size_t>(form.activation)) + (form.normalizes ? "Norm" : ""),
      std::vector(inputs, ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT),
      [form](const Node& node) { return std::make_unique<Product>(node, form); }};
  type.inputs[kValues] = ONNX_TENSOR_ELEMENT_DATA_TYPE_UNDEFINED;
  type.inputs[kPlaces] = type.inputs[kPositions] = ONNX_TENSOR_ELEMENT_DATA_TYPE_INT32;
  return type;
}

}  // namespace

std::vector<OperatorType> product_types() {
  using enum Activation;
  std::vector<OperatorType> types;
  for (const bool adds : {false, true}) {
    for (const Activation activation : {kNone, kRelu, kGelu, kSwish}) {
      types.insert(types.end(), {type_of({false, adds, activation, false}),
                                 type_of({false, adds, activation, true}),
                                 type_of({true, adds, activation, false})});
    }
  }
  return types;
}

}  // namespace shflbw::onnx
