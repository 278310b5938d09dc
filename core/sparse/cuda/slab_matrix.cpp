#include <algorithm>
#include <bit>
#include <numeric>

#include <shflbw/core/backend.h>
#include <shflbw/core/check.h>
#include <shflbw/core/sparse/cuda/slab_matrix.h>

namespace shflbw::cuda {
namespace {

int slab_height(int64_t vector) {
  return std::ranges::min({128, 64, 32, 16}, {},
                          [&](int height) { return round_up(vector, height); });
}

std::vector<int64_t> groups_longest_first(const SparseMatrix& weight) {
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

template <class T>
Tensor upload_bytes(const std::vector<T>& items) {
  const auto bytes = static_cast<int64_t>(items.size() * sizeof(T));
  Tensor tensor = Tensor::empty({bytes}, Device::kCuda, DType::kU8);
  backend(Device::kCuda).copy(items.data(), Device::kCpu, tensor.raw(), Device::kCuda, bytes);
  return tensor;
}

}  // namespace

SlabMatrix::SlabMatrix(const SparseMatrix& weight, const ProductShape& shape, const Tensor& bias,
                       DType type)
    : height_(slab_height(weight.vector)) {
  if (const auto& window = shape.convolution) {
    const int64_t side = std::max(window->kernel_height, window->kernel_width);
    tap_bits_ = static_cast<int>(std::bit_width(static_cast<uint64_t>(side - 1)));
  }
  require(tap_bits_ < 16 && (shape.channels() << (2 * tap_bits_)) <= INT32_MAX,
          "a weight of {} columns is too wide for the GPU kernel", shape.columns);
  const std::vector<float> biases =
      bias.defined() ? bias.to_vector() : std::vector<float>(weight.rows);

  std::vector<Slab> slabs;
  std::vector<SlabRow> rows;
  std::vector<int32_t> sources;
  std::vector<int32_t> columns;
  std::vector<uint16_t> values;
  for (const int64_t group : groups_longest_first(weight)) {
    const int32_t* ids = weight.row_order.data() + group * weight.vector;
    const int32_t begin = weight.offsets[group];
    const int32_t count = weight.offsets[group + 1] - begin;
    for (int64_t top = 0; top < weight.vector && ids[top] >= 0; top += height_) {
      const int64_t used = std::min<int64_t>(height_, weight.vector - top);
      for (int64_t row = 0; row < height_; ++row) {
        const int32_t id = row < used ? ids[top + row] : -1;
        rows.push_back({id, id < 0 ? 0 : biases[id]});
      }
      const int64_t first = std::ssize(sources);
      const int64_t end = first + round_up(count, kStepVectors);
      require(end <= INT32_MAX, "a weight has too many vectors for the GPU kernel");
      slabs.push_back({static_cast<int32_t>(first), count});
      sources.resize(end, -1);
      columns.resize(end, -1);
      values.resize(end * height_);
      for (int64_t i = 0; i < count; ++i) {
        columns[first + i] = weight.column_ids[begin + i];
        sources[first + i] = encode_source(columns[first + i], shape, tap_bits_);
        convert_floats(&weight.values[(begin + i) * weight.vector + top], DType::kF32,
                       &values[(first + i) * height_], type, used);
      }
    }
  }
  slabs_ = upload_bytes(slabs);
  rows_ = upload_bytes(rows);
  sources_ = upload_bytes(sources);
  columns_ = tap_bits_ == 0 ? sources_ : upload_bytes(columns);
  values_ = upload_bytes(values);
}

int64_t SlabMatrix::mean_steps() const {
  const int64_t steps = sources_.bytes() / int64_t{sizeof(int32_t)} / kStepVectors;
  return ceil_div(steps, view(false).slab_count);
}

SlabView SlabMatrix::view(bool through_window) const {
  return {static_cast<const Slab*>(slabs_.raw()),
          static_cast<const SlabRow*>(rows_.raw()),
          static_cast<const int32_t*>((through_window ? sources_ : columns_).raw()),
          static_cast<const uint16_t*>(values_.raw()),
          static_cast<int32_t>(slabs_.bytes() / sizeof(Slab)),
          height_,
          through_window ? tap_bits_ : 0};
}

}  // namespace shflbw::cuda
