#include <shflbw/core/check.h>
#include <shflbw/core/cuda/activation.cuh>
#include <shflbw/core/cuda/layouts.h>
#include <shflbw/core/cuda/loops.cuh>
#include <shflbw/core/cuda/values.cuh>

namespace shflbw::cuda {
namespace {

struct RowWriter {
  const float* bias;
  Values residual;
  Activation activation;
  int64_t features;
  Values target;

  __device__ void write(int64_t row, int64_t feature, float value) const {
    const int64_t i = row * features + feature;
    if (bias != nullptr) value += load_global<float>(bias + feature);
    if (residual.data != nullptr) value += residual.get(i);
    target.set(i, apply_activation(activation, value));
  }
};

struct FinishRows {
  Values source;
  RowWriter writer;
  __device__ void operator()(int64_t row, int64_t feature) const {
    writer.write(row, feature, source.get(row * writer.features + feature));
  }
};

struct SwapInnerAxes {
  Values source;
  Values target;
  int64_t rows;
  int64_t columns;
  __device__ void operator()(int64_t matrix, int64_t i) const {
    const int64_t first = matrix * rows * columns;
    target.set(first + i, source.get(first + i % rows * columns + i / rows));
  }
};

struct Unfold {
  const uint16_t* images;
  FeatureGrid from;
  int height;
  int width;
  ConvGeometry window;
  uint16_t* windows;
  FeatureGrid to;
  unsigned output_width;

  __device__ void operator()(int64_t channel, int64_t column) const {
    const auto batch = static_cast<unsigned>(to.padded_batch);
    const unsigned pixel = static_cast<unsigned>(column) / batch;
    const int64_t top = pixel / output_width * window.stride - window.padding;
    const int64_t left = pixel % output_width * window.stride - window.padding;
    const uint16_t* image = images + channel * from.columns() + (column - pixel * batch);
    int64_t row = channel * window.kernel_height * window.kernel_width;
    for (int64_t y = top; y < top + window.kernel_height; ++y) {
      for (int64_t x = left; x < left + window.kernel_width; ++x) {
        const bool is_inside = y >= 0 && y < height && x >= 0 && x < width;
        store_global(
            windows + row++ * to.columns() + column,
            load_global<uint16_t>(image + (is_inside ? (y * width + x) * batch : 0), is_inside));
      }
    }
  }
};

// A block transposes a square of features and columns through shared memory, so that it both reads
// and writes whole lines. One word of padding a row keeps the lanes on different banks.
constexpr int kSquare = 32;
constexpr int kSquareRowsAtOnce = 8;
constexpr int kSquareBytes = kSquare * (kSquare + 1) * sizeof(float);

class Square {
 public:
  __device__ explicit Square(const FeatureGrid& grid) {
    const auto across = static_cast<unsigned>(ceil_div(grid.features, kSquare));
    first_feature_ = int64_t{blockIdx.x % across} * kSquare;
    first_column_ = blockIdx.x / across * kSquare;
  }

  /// visit(cell, feature, row), with neighbouring features in neighbouring lanes. The row of a
  /// column that only pads is -1.
  template <class Visit>
  __device__ void along_rows(const FeatureGrid& grid, Visit visit) const {
    const auto padded_batch = static_cast<unsigned>(grid.padded_batch);
    for (unsigned y = threadIdx.y; y < kSquare; y += kSquareRowsAtOnce) {
      const int64_t feature = first_feature_ + threadIdx.x;
      const unsigned column = first_column_ + y;
      if (feature >= grid.features || column >= grid.columns()) continue;
      const int64_t image = column % padded_batch;
      const int64_t pixel = column / padded_batch;
      visit(cell(threadIdx.x, y), feature,
            image < grid.batch && pixel < grid.pixels ? image * grid.pixels + pixel : -1);
    }
  }

  /// visit(cell, index in the order kFeatures), with neighbouring columns in neighbouring lanes.
  template <class Visit>
  __device__ void along_features(const FeatureGrid& grid, Visit visit) const {
    for (unsigned y = threadIdx.y; y < kSquare; y += kSquareRowsAtOnce) {
      const int64_t feature = first_feature_ + y;
      const unsigned column = first_column_ + threadIdx.x;
      if (feature >= grid.features || column >= grid.columns()) continue;
      visit(cell(y, threadIdx.x), feature * grid.columns() + column);
    }
  }

 private:
  __device__ static float* cell(unsigned feature, unsigned column) {
    return reinterpret_cast<float*>(shared_memory()) + feature * (kSquare + 1) + column;
  }

  int64_t first_feature_;
  unsigned first_column_;
};

struct ToFeatures {
  FeatureGrid grid;
  Values source;
  Values target;
};

__global__ void rows_to_features(const ToFeatures job) {
  const Square square(job.grid);
  square.along_rows(job.grid, [&](float* cell, int64_t feature, int64_t row) {
    store_shared(cell, row < 0 ? 0.F : job.source.get(row * job.grid.features + feature));
  });
  __syncthreads();
  square.along_features(
      job.grid, [&](const float* cell, int64_t i) { job.target.set(i, load_shared<float>(cell)); });
}

struct ToRows {
  FeatureGrid grid;
  Values source;
  RowWriter writer;
};

__global__ void features_to_rows(const ToRows job) {
  const Square square(job.grid);
  square.along_features(job.grid,
                        [&](float* cell, int64_t i) { store_shared(cell, job.source.get(i)); });
  __syncthreads();
  square.along_rows(job.grid, [&](const float* cell, int64_t feature, int64_t row) {
    if (row >= 0) job.writer.write(row, feature, load_shared<float>(cell));
  });
}

template <class Job>
void launch_squares(void (*kernel)(Job), const Job& job) {
  const int64_t squares =
      ceil_div(job.grid.features, kSquare) * ceil_div(job.grid.columns(), kSquare);
  if (squares == 0) return;
  launch(kernel, static_cast<unsigned>(squares), dim3(kSquare, kSquareRowsAtOnce), kSquareBytes,
         job);
}

}  // namespace

Tensor empty_in(Layout layout, const Shape& shape) {
  int64_t count = element_count(shape);
  if (layout.order == Layout::Order::kFeatures) {
    const FeatureGrid grid(shape);
    count = grid.features * grid.columns();
  }
  return Tensor::in_layout(shape, Device::kCuda, layout, count * size_of(layout.type));
}

Tensor to_layout(const Tensor& tensor, Layout layout) {
  if (!tensor.defined()) return tensor;
  require(tensor.device() == Device::kCuda && tensor.dtype() == DType::kF32,
          "a GPU kernel needs f32 on the GPU, but was given {} on {}", to_string(tensor.dtype()),
          to_string(tensor.device()));
  if (tensor.layout() == layout) return tensor;
  Tensor target = empty_in(layout, tensor.shape());
  if (layout.order == Layout::Order::kRows) {
    finish_rows(tensor, target);
  } else {
    const Tensor rows = tensor.layout().order == Layout::Order::kRows ? tensor : tensor.plain();
    launch_squares(rows_to_features,
                   ToFeatures{FeatureGrid(tensor.shape()), Values(rows), Values(target)});
  }
  return target;
}

void finish_rows(const Tensor& source, const Tensor& target, const Tensor& bias,
                 const Epilogue& epilogue) {
  const Tensor residual = to_rows(epilogue.residual);
  const RowWriter writer{bias.data(), Values(residual), epilogue.activation, target.dim(-1),
                         Values(target)};
  if (source.layout().order == Layout::Order::kRows) {
    for_each_cell(target.rows(), target.dim(-1), FinishRows{Values(source), writer});
  } else {
    launch_squares(features_to_rows, ToRows{FeatureGrid(source.shape()), Values(source), writer});
  }
}

Tensor unfold(const Tensor& images, const ConvGeometry& window) {
  const int64_t channels = images.dim(3);
  const Shape shape =
      window.output_shape(images.shape(), channels * window.kernel_height * window.kernel_width);
  Tensor windows = empty_in(images.layout(), shape);
  const FeatureGrid grid(shape);
  for_each_cell(
      channels, grid.columns(),
      Unfold{static_cast<const uint16_t*>(images.raw()), FeatureGrid(images.shape()),
             static_cast<int>(images.dim(1)), static_cast<int>(images.dim(2)), window,
             static_cast<uint16_t*>(windows.raw()), grid, static_cast<unsigned>(shape[2])});
  return windows;
}

void swap_inner_axes(const Tensor& source, const Tensor& target, int64_t rows, int64_t columns) {
  for_each_cell(source.dim(0), rows * columns,
                SwapInnerAxes{Values(source), Values(target), rows, columns});
}

}  // namespace shflbw::cuda
