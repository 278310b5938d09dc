#include <algorithm>
#include <cmath>
#include <numeric>

#include <shflbw/kernels/cuda/feature_grid.h>
#include <shflbw/kernels/cuda/runtime.h>
#include <shflbw/kernels/gpu_check/random_layer.h>

namespace shflbw::cuda {
namespace {

void copy_and_wait(void* target, const void* source, int64_t bytes, cudaMemcpyKind kind) {
  if (bytes > 0) check(cudaMemcpyAsync(target, source, bytes, kind, stream()), "cudaMemcpyAsync");
  check(cudaStreamSynchronize(stream()), "work on the GPU");
}

/// Freed blocks wait for a request of their size, since cudaMalloc would show in a product's time.
std::multimap<int64_t, void*> idle_blocks;

Memory allocate_on_gpu(int64_t bytes) {
  constexpr int64_t kLargestIdle = 16 << 20;
  void* block = nullptr;
  if (const auto idle = idle_blocks.extract(bytes)) {
    block = idle.mapped();
  } else {
    check(cudaMalloc(&block, std::max<int64_t>(bytes, 1)), "cudaMalloc");
  }
  return {block, [bytes](void* freed) {
            if (bytes <= kLargestIdle) {
              idle_blocks.emplace(bytes, freed);
            } else {
              static_cast<void>(cudaFree(freed));
            }
          }};
}

int64_t column_of(const FeatureGrid& grid, int64_t token) {
  return token % grid.pixels * grid.padded_batch + token / grid.pixels;
}

/// Calls `visit(place in the plain order, place in the order kFeatures)`.
template <class Visit>
void for_each_feature(const FeatureGrid& grid, const Visit& visit) {
  for (int64_t token = 0; token < grid.batch * grid.pixels; ++token) {
    const int64_t column = column_of(grid, token);
    for (int64_t feature = 0; feature < grid.features; ++feature)
      visit(token * grid.features + feature, feature * grid.columns() + column);
  }
}

}  // namespace

const DeviceMemory& runtime_memory() {
  static const DeviceMemory memory{allocate_on_gpu,
                                   [](const void* source, void* target, int64_t bytes) {
                                     copy_and_wait(target, source, bytes, cudaMemcpyHostToDevice);
                                   }};
  return memory;
}

Memory upload_features(const std::vector<float>& plain, const Shape& shape, DType type) {
  const FeatureGrid grid(shape);
  std::vector<uint16_t> rounded(plain.size());
  convert_floats(plain.data(), DType::kF32, rounded.data(), type, std::ssize(plain));
  std::vector<uint16_t> features(grid.features * grid.columns());
  for_each_feature(grid, [&](int64_t from, int64_t to) { features[to] = rounded[from]; });
  return runtime_memory().upload(features);
}

std::vector<float> download_features(const Memory& features, const Shape& shape, DType type) {
  const FeatureGrid grid(shape);
  std::vector<uint16_t> fetched(grid.features * grid.columns());
  copy_and_wait(fetched.data(), features.get(), 2 * std::ssize(fetched), cudaMemcpyDeviceToHost);
  std::vector<float> plain(element_count(shape));
  for_each_feature(grid, [&](int64_t to, int64_t from) {
    convert_floats(&fetched[from], type, &plain[to], DType::kF32, 1);
  });
  return plain;
}

float download_value(const Memory& features, const Shape& shape, int64_t at, DType type) {
  const FeatureGrid grid(shape);
  const int64_t place = at % grid.features * grid.columns() + column_of(grid, at / grid.features);
  uint16_t bits = 0;
  copy_and_wait(&bits, static_cast<const uint16_t*>(features.get()) + place, sizeof bits,
                cudaMemcpyDeviceToHost);
  float value = 0;
  convert_floats(&bits, type, &value, DType::kF32, 1);
  return value;
}

std::vector<float> random_values(int64_t count, std::mt19937& random) {
  std::vector<float> values(count);
  for (float& value : values) value = static_cast<float>(random() % 129) / 64 - 1;
  return values;
}

RandomLayer::RandomLayer(const BenchCase& layer, std::mt19937& random)
    : shape(layer.rows, layer.columns(), layer.convolution),
      positions(layer.rows),
      input_shape(layer.input),
      output_shape(shape.output_shape(layer.input)),
      input(random_values(element_count(layer.input), random)) {}

void RandomLayer::draw_weight(int64_t group_rows, double sparsity, std::mt19937& random) {
  vector = group_rows;
  offsets = {0};
  column_ids.clear();
  row_order.resize(shape.rows);
  std::iota(row_order.begin(), row_order.end(), 0);
  std::ranges::shuffle(row_order, random);
  for (int64_t position = 0; position < shape.rows; ++position)
    positions[row_order[position]] = position;
  row_order.resize(round_up(shape.rows, vector), -1);
  std::vector<int32_t> all(shape.columns);
  std::iota(all.begin(), all.end(), 0);
  double stretch = 0;
  for (int64_t group = 0; group * vector < shape.rows; ++group) {
    // Each pair of groups keeps its share together.
    stretch = group % 2 == 0 ? std::uniform_real_distribution(-0.25, 0.25)(random) : -stretch;
    const double kept = (1 - sparsity) * (1 + stretch) * static_cast<double>(shape.columns);
    std::ranges::sample(all, std::back_inserter(column_ids), std::llround(kept), random);
    offsets.push_back(static_cast<int32_t>(column_ids.size()));
  }
  values = random_values(std::ssize(column_ids) * vector, random);
}

double RandomLayer::sum_at(int64_t at) const {
  const ConvGeometry window = shape.convolution.value_or(ConvGeometry{});
  const int64_t position = positions[at % shape.rows];
  const int64_t token = at / shape.rows;
  double sum = 0;
  for (int64_t i = offsets[position / vector]; i < offsets[position / vector + 1]; ++i) {
    int64_t pixel = token;
    if (shape.convolution) {
      const int64_t tap = column_ids[i] % shape.taps();
      const int64_t y = token / output_shape[2] % output_shape[1] * window.stride - window.padding +
                        tap / window.kernel_width;
      const int64_t x =
          token % output_shape[2] * window.stride - window.padding + tap % window.kernel_width;
      if (y < 0 || y >= input_shape[1] || x < 0 || x >= input_shape[2]) continue;
      pixel =
          (token / (output_shape[1] * output_shape[2]) * input_shape[1] + y) * input_shape[2] + x;
    }
    sum += double{values[i * vector + position % vector]} *
           input[pixel * shape.channels() + column_ids[i] / shape.taps()];
  }
  return sum;
}

}  // namespace shflbw::cuda
