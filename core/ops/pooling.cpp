#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/loops.h>
#include <shflbw/core/ops/pooling.h>

namespace shflbw {
namespace {

struct Pixel {
  int64_t image;
  int64_t y;
  int64_t x;
};

struct ImageGrid {
  explicit ImageGrid(const Shape& shape) : height(shape[1]), width(shape[2]), channels(shape[3]) {}

  SHFLBW_HOST_DEVICE Pixel pixel(int64_t index) const {
    return {index / (height * width), index / width % height, index % width};
  }
  SHFLBW_HOST_DEVICE bool contains(int64_t y, int64_t x) const {
    return y >= 0 && y < height && x >= 0 && x < width;
  }
  SHFLBW_HOST_DEVICE int64_t offset(int64_t image, int64_t y, int64_t x) const {
    return ((image * height + y) * width + x) * channels;
  }

  int64_t height;
  int64_t width;
  int64_t channels;
};

template <bool RecordsWinners>
struct MaxPool {
  ConvGeometry window;
  ImageGrid from;
  ImageGrid to;
  const float* input;
  float* out;
  int32_t* winners;  // the window position of each maximum

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t index, Lanes lanes) const {
    const Pixel at = to.pixel(index);
    const int64_t first = index * to.channels;
    lanes.each(to.channels, [&](int64_t c) {
      out[first + c] = -math::kInfinity;
      if constexpr (RecordsWinners) winners[first + c] = -1;
    });
    for (int64_t dy = 0; dy < window.kernel_height; ++dy) {
      for (int64_t dx = 0; dx < window.kernel_width; ++dx) {
        const int64_t y = at.y * window.stride - window.padding + dy;
        const int64_t x = at.x * window.stride - window.padding + dx;
        if (!from.contains(y, x)) continue;
        const float* source = input + from.offset(at.image, y, x);
        const auto tap = static_cast<int32_t>(dy * window.kernel_width + dx);
        lanes.each(to.channels, [&](int64_t c) {
          const float best = out[first + c];
          const bool wins = source[c] > best || __builtin_isnan(source[c]);
          out[first + c] = wins ? source[c] : best;
          if constexpr (RecordsWinners) {
            const int32_t winner = winners[first + c];
            winners[first + c] = wins ? tap : winner;
          }
        });
      }
    }
  }
};

// Each input pixel gathers from the windows that cover it, so no two tasks write one value.
struct MaxPoolBackward {
  ConvGeometry window;
  ImageGrid from;
  ImageGrid to;
  const float* grad;
  const int32_t* winners;
  float* input_grad;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t index, Lanes lanes) const {
    const Pixel at = from.pixel(index);
    float* target = input_grad + index * from.channels;
    lanes.each(from.channels, [&](int64_t c) { target[c] = 0; });
    const int64_t padded_y = at.y + window.padding;
    const int64_t padded_x = at.x + window.padding;
    for (int64_t y = padded_y / window.stride; padded_y - y * window.stride < window.kernel_height;
         --y) {
      for (int64_t x = padded_x / window.stride; padded_x - x * window.stride < window.kernel_width;
           --x) {
        if (!to.contains(y, x)) continue;
        const int64_t first = to.offset(at.image, y, x);
        const auto tap = static_cast<int32_t>((padded_y - y * window.stride) * window.kernel_width +
                                              padded_x - x * window.stride);
        lanes.each(from.channels, [&](int64_t c) {
          const float share = grad[first + c];
          target[c] += winners[first + c] == tap ? share : 0;
        });
      }
    }
  }
};

struct AveragePixels {
  const float* input;
  int64_t pixels;
  int64_t channels;
  float* out;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t image, Lanes lanes) const {
    float* mean = out + image * channels;
    lanes.each(channels, [&](int64_t c) { mean[c] = 0; });
    for (int64_t pixel = image * pixels; pixel < (image + 1) * pixels; ++pixel) {
      lanes.each(channels, [&](int64_t c) { mean[c] += input[pixel * channels + c]; });
    }
    lanes.each(channels, [&](int64_t c) { mean[c] /= static_cast<float>(pixels); });
  }
};

struct SpreadOverPixels {
  const float* grad;
  int64_t pixels;
  int64_t channels;
  float* input_grad;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t pixel, Lanes lanes) const {
    const float* source = grad + pixel / pixels * channels;
    const float share = 1 / static_cast<float>(pixels);
    lanes.each(channels, [&](int64_t c) { input_grad[pixel * channels + c] = source[c] * share; });
  }
};

// Copies between the kept pixels of `full` and the middle channels of `small`, in either direction.
struct CopySubsampled {
  ImageGrid full_grid;
  ImageGrid small_grid;
  int64_t stride;
  float* full;
  float* small;
  bool shrinks;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t index, Lanes lanes) const {
    const Pixel at = small_grid.pixel(index);
    float* kept = full + full_grid.offset(at.image, at.y * stride, at.x * stride);
    float* middle =
        small + index * small_grid.channels + (small_grid.channels - full_grid.channels) / 2;
    const float* source = shrinks ? kept : middle;
    float* target = shrinks ? middle : kept;
    lanes.each(full_grid.channels, [&](int64_t c) { target[c] = source[c]; });
  }
};

void copy_subsampled(const Tensor& full, const Tensor& small, int64_t stride, bool shrinks) {
  for_each_row(full.device(), small.rows(), full.dim(3),
               CopySubsampled{ImageGrid(full.shape()), ImageGrid(small.shape()), stride,
                              full.data(), small.data(), shrinks});
}

}  // namespace

Variable max_pool(const Variable& images, const ConvGeometry& window) {
  if (images.value().layout().is_in_bytes()) return cpu::max_pool_bytes(images.value(), window);
  const Tensor input = images.value().plain();
  const Device device = input.device();
  const Tensor out = Tensor::empty(window.output_shape(input.shape(), input.dim(-1)), device);
  const ImageGrid from(input.shape());
  const ImageGrid to(out.shape());
  const int64_t cost = to.channels * window.kernel_height * window.kernel_width;
  if (!images.wants_grad()) {
    for_each_row(device, out.rows(), cost,
                 MaxPool<false>{window, from, to, input.data(), out.data(), nullptr});
    return out;
  }
  const Tensor winners = Tensor::empty(out.shape(), device, DType::kI32);
  for_each_row(device, out.rows(), cost,
               MaxPool<true>{window, from, to, input.data(), out.data(), winners.data<int32_t>()});
  return Variable::record(
      out, {&images}, [=, shape = input.shape()](const Tensor& grad, InputGradients& inputs) {
        Tensor input_grad = Tensor::empty(shape, device);
        for_each_row(device, input_grad.rows(), cost,
                     MaxPoolBackward{window, from, to, grad.data(), winners.data<int32_t>(),
                                     input_grad.data()});
        inputs.add(0, std::move(input_grad));
      });
}

Variable global_average_pool(const Variable& images) {
  const Tensor input = images.value().plain();
  require(input.rank() == 4, "global_average_pool: expected [N, H, W, C], found {}", input.shape());
  const int64_t pixels = input.dim(1) * input.dim(2);
  const int64_t channels = input.dim(3);
  const Tensor out = Tensor::empty({input.dim(0), channels}, input.device());
  for_each_row(out.device(), out.dim(0), pixels * channels,
               AveragePixels{input.data(), pixels, channels, out.data()});
  return Variable::record(
      out, {&images}, [=, shape = input.shape()](const Tensor& grad, InputGradients& inputs) {
        Tensor input_grad = Tensor::empty(shape, grad.device());
        for_each_row(grad.device(), input_grad.rows(), channels,
                     SpreadOverPixels{grad.data(), pixels, channels, input_grad.data()});
        inputs.add(0, std::move(input_grad));
      });
}

Variable subsample_and_pad(const Variable& images, int64_t stride, int64_t channels) {
  const Tensor input = images.value().plain();
  require(channels >= input.dim(-1), "subsample_and_pad: cannot pad {} to {} channels",
          input.shape(), channels);
  const Tensor out = Tensor::zeros(
      ConvGeometry{.stride = stride}.output_shape(input.shape(), channels), input.device());
  copy_subsampled(input, out, stride, true);
  return Variable::record(out, {&images},
                          [=, shape = input.shape()](const Tensor& grad, InputGradients& inputs) {
                            Tensor input_grad = Tensor::zeros(shape, grad.device());
                            copy_subsampled(input_grad, grad, stride, false);
                            inputs.add(0, std::move(input_grad));
                          });
}

}  // namespace shflbw
