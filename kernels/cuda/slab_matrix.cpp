#include <algorithm>
#include <bit>
#include <numeric>

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cuda/feature_grid.h>
#include <shflbw/kernels/cuda/slab_matrix.h>

namespace shflbw::cuda {
namespace {

int slab_height(int64_t vector) {
  return std::ranges::min({128, 64, 32, 16}, {},
                          [&](int height) { return round_up(vector, height); });
}

std::vector<int64_t> groups_longest_first(const SparsePattern& weight) {
  std::vector<int64_t> groups(weight.groups());
  std::iota(groups.begin(), groups.end(), 0);
  std::ranges::stable_sort(
      groups, {}, [&](int64_t group) { return weight.offsets[group] - weight.offsets[group + 1]; });
  return groups;
}

int32_t encode_source(int64_t column, const ProductShape& shape, int tap_bits) {
  const int64_t width = shape.convolution ? shape.convolution->kernel_width : 1;
  const int64_t channel = column / shape.taps();
  const int64_t tap = column % shape.taps();
  return static_cast<int32_t>((((channel << tap_bits) | tap / width) << tap_bits) | tap % width);
}

}  // namespace

SlabMatrix::SlabMatrix(const SparsePattern& weight, std::span<const float> values,
                       std::span<const float> bias, const std::optional<ConvGeometry>& convolution,
                       DType type, const DeviceMemory& memory)
    : shape_(weight.rows, weight.columns, convolution), height_(slab_height(weight.vector)) {
  weight.validate();
  shape_.require_for_each_row(std::ssize(bias), "a bias");
  require(std::ssize(values) == weight.value_count(), "{} values do not fit a pattern of {}",
          values.size(), weight.value_count());
  if (const auto& window = convolution) {
    const int64_t side = std::max(window->kernel_height, window->kernel_width);
    tap_bits_ = static_cast<int>(std::bit_width(static_cast<uint64_t>(side - 1)));
  }
  require(tap_bits_ < 16 && (shape_.channels() << (2 * tap_bits_)) <= INT32_MAX,
          "a weight of {} columns is too wide for the GPU kernel", shape_.columns);

  std::vector<Slab> slabs;
  std::vector<SlabRow> rows;
  std::vector<int32_t> sources;
  std::vector<int32_t> columns;
  std::vector<uint16_t> halves;
  for (const int64_t group : groups_longest_first(weight)) {
    const int32_t* ids = weight.row_order.data() + group * weight.vector;
    const int32_t begin = weight.offsets[group];
    const int32_t count = weight.offsets[group + 1] - begin;
    for (int64_t top = 0; top < weight.vector && ids[top] >= 0; top += height_) {
      const int64_t used = std::min<int64_t>(height_, weight.vector - top);
      for (int64_t row = 0; row < height_; ++row) {
        const int32_t id = row < used ? ids[top + row] : -1;
        rows.push_back({id, id < 0 || bias.empty() ? 0 : bias[id]});
      }
      const int64_t first = std::ssize(sources);
      const int64_t end = first + round_up(count, kStepVectors);
      require(end <= INT32_MAX, "a weight has too many vectors for the GPU kernel");
      slabs.push_back({static_cast<int32_t>(first), count});
      sources.resize(end, -1);
      columns.resize(end, -1);
      halves.resize(end * height_);
      for (int64_t i = 0; i < count; ++i) {
        columns[first + i] = weight.column_ids[begin + i];
        sources[first + i] = encode_source(columns[first + i], shape_, tap_bits_);
        convert_floats(&values[(begin + i) * weight.vector + top], DType::kF32,
                       &halves[(first + i) * height_], type, used);
      }
    }
  }
  slab_count_ = static_cast<int32_t>(slabs.size());
  step_count_ = std::ssize(sources) / kStepVectors;
  slabs_ = memory.upload(slabs);
  rows_ = memory.upload(rows);
  sources_ = memory.upload(sources);
  columns_ = tap_bits_ == 0 ? sources_ : memory.upload(columns);
  values_ = memory.upload(halves);
}

bool SlabMatrix::needs_unfolding(const Shape& input) const {
  return !shape_.is_pointwise() && FeatureGrid(input).padded_batch % kChunk != 0;
}

SparseProduct SlabMatrix::product_of(const Shape& input, const void* operand, void* output) const {
  const Shape shape = shape_.output_shape(input);
  const FeatureGrid grid(shape);
  const bool through_window = !shape_.is_pointwise() && !needs_unfolding(input);
  const auto columns = static_cast<int32_t>(grid.columns());
  const SlabView view{static_cast<const Slab*>(slabs_.get()),
                      static_cast<const SlabRow*>(rows_.get()),
                      static_cast<const int32_t*>((through_window ? sources_ : columns_).get()),
                      static_cast<const uint16_t*>(values_.get()),
                      slab_count_,
                      height_,
                      through_window ? tap_bits_ : 0};
  SparseProduct product{.weight = view,
                        .input = static_cast<const uint16_t*>(operand),
                        .height = 1,
                        .width = 1,
                        .padded_batch = columns,
                        .stride = 1,
                        .output_width = 1,
                        .columns = columns,
                        .output = output,
                        .tokens = static_cast<int32_t>(grid.batch),
                        .features = static_cast<int32_t>(grid.features)};
  if (through_window) {
    const ConvGeometry window = shape_.convolution.value_or(ConvGeometry{});
    product.height = static_cast<int32_t>(input[1]);
    product.width = static_cast<int32_t>(input[2]);
    product.padded_batch = static_cast<int32_t>(grid.padded_batch);
    product.stride = static_cast<int32_t>(window.stride);
    product.padding = static_cast<int32_t>(window.padding);
    product.output_width = static_cast<int32_t>(shape[2]);
  }
  return product;
}

}  // namespace shflbw::cuda
