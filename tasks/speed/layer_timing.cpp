#include <algorithm>
#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/core/device_probe.h>
#include <shflbw/core/gpu_precision.h>
#include <shflbw/core/stopwatch.h>
#include <shflbw/tasks/speed/layer_timing.h>

namespace shflbw {
namespace {

SparseMatrix sparse_identity(int64_t size, int64_t vector) {
  const Tensor identity = Tensor::zeros({size, size});
  Mask mask{Pattern::kVector, size, size, vector, natural_row_order(size, vector)};
  mask.keep.resize(mask.groups() * size);
  for (int64_t i = 0; i < size; ++i) {
    identity.data()[i * size + i] = 1;
    mask.keep[i / vector * size + i] = 1;
  }
  return SparseMatrix::pack(identity, mask);
}

/// An M x 1 weight that keeps nothing.
SparseMatrix sparse_zeros(int64_t rows, int64_t vector) {
  Mask mask{Pattern::kVector, rows, 1, vector, natural_row_order(rows, vector)};
  mask.keep.resize(mask.groups());
  return SparseMatrix::pack(Tensor::zeros({rows, 1}), mask);
}

double seconds_per_call(const BenchProduct& product, int64_t calls, Device device) {
  const double seconds = seconds_on(device, [&] {
    for (int64_t call = 0; call < calls; ++call) product();
  });
  return seconds / static_cast<double>(calls);
}

/// The samples of each product.
std::vector<std::vector<double>> interleaved_seconds(const std::vector<BenchProduct>& products,
                                                     const BenchSettings& settings) {
  // Short products are repeated within a sample, each the same number of times.
  constexpr double kShortestSample = 1e-3;
  constexpr int kFewestRounds = 5;
  const double first_seconds = std::min(seconds_per_call(products[0], 1, settings.device),
                                        seconds_per_call(products[0], 1, settings.device));
  const auto calls = static_cast<int64_t>(std::ceil(kShortestSample / first_seconds));
  std::vector<std::vector<double>> seconds(products.size());
  const Stopwatch watch;
  for (int round = 0; round < kFewestRounds || watch.seconds() < settings.seconds; ++round) {
    for (size_t i = 0; i < products.size(); ++i)
      seconds[i].push_back(seconds_per_call(products[i], calls, settings.device));
  }
  return seconds;
}

}  // namespace

Mask random_bench_mask(int64_t rows, int64_t columns, const BenchSettings& settings,
                       Random& random) {
  Mask mask{settings.shuffles_rows ? Pattern::kShflBw : Pattern::kVector, rows, columns,
            settings.vector, natural_row_order(rows, 1)};
  std::vector<std::pair<double, int64_t>> ranking;
  for (int64_t group = 0; group < mask.groups(); ++group) {
    const double scale = random.uniform(0.75, 1.25);
    for (int64_t i = 0; i < mask.columns; ++i)
      ranking.emplace_back(random.uniform() / scale, std::ssize(ranking));
  }
  const auto kept_end =
      ranking.begin() + std::llround((1 - settings.sparsity) * static_cast<double>(ranking.size()));
  std::ranges::nth_element(ranking, kept_end);
  mask.keep.resize(ranking.size());
  for (auto kept = ranking.begin(); kept != kept_end; ++kept) mask.keep[kept->second] = 1;

  Random row_random(random.bits());
  if (settings.shuffles_rows) row_random.shuffle(mask.row_order);
  mask.row_order.resize(mask.groups() * mask.vector, -1);
  return mask;
}

BenchLayer::BenchLayer(const BenchCase& layer, const BenchSettings& settings, const Mask* given) {
  Random random(1);
  const Mask mask =
      given != nullptr ? *given : random_bench_mask(layer.rows, layer.columns(), settings, random);
  sparsity = mask.sparsity();
  const double bound = 2 / std::sqrt(mask.columns);
  // Rounded to the storage type, so that both kernels hold the same numbers.
  const Tensor values = random.uniform_tensor({mask.rows, mask.columns}, -bound, bound);
  const bool is_int8 = settings.storage == DType::kI8;
  weight =
      SparseMatrix::pack(is_int8 ? values : values.cast(settings.storage).cast(DType::kF32), mask);
  bias = random.uniform_tensor({layer.rows}, -1, 1);
  input = random.uniform_tensor(layer.input, -1, 1).to(settings.device);
  // On a GPU a linear layer is the bare 16-bit product, as in the paper.
  const bool is_bare =
      settings.device == Device::kCuda && !layer.convolution && settings.keeps_layout;
  if (is_bare) bias = {};
  const Epilogue epilogue{.activation = layer.convolution ? Activation::kRelu : Activation::kNone,
                          .keep_layout = is_bare || (layer.convolution && settings.keeps_layout)};

  Backend& device = backend(settings.device);
  const DType dense_storage = dense_storage_for(settings.storage);
  Tensor dense_input = input;
  Tensor sparse_input = input;
  if (is_bare) {
    // As the residual of a product of zeros, the input comes out in each kernel's layout.
    const SparseMatrix zeros = sparse_zeros(input.dim(-1), settings.vector);
    const Tensor nothing = Tensor::zeros({input.rows(), 1}, settings.device);
    const Epilogue hands_on{.residual = input, .keep_layout = true};
    dense_input = device.pack_dense(zeros.to_dense(), {})->apply(nothing, hands_on);
    sparse_input = device.pack_sparse(zeros, {})->apply(nothing, hands_on);
  } else if (epilogue.keep_layout) {
    // The same images as the layer before would hand them on.
    const SparseMatrix identity = sparse_identity(input.dim(-1), settings.vector);
    const PackSpec pointwise{
        .convolution = ConvGeometry{}, .storage = dense_storage, .range = ValueRange{-1, 1}};
    const Epilogue hands_on{.keep_layout = true};
    dense_input = device.pack_dense(identity.to_dense(), pointwise)->apply(input, hands_on);
    sparse_input = device.pack_sparse(identity, pointwise)->apply(input, hands_on);
  }
  constexpr ValueRange kSums{-6, 6};
  const std::shared_ptr<PackedKernel> on_dense =
      device.pack_dense(weight.to_dense(), {bias, layer.convolution, dense_storage, kSums});
  const std::shared_ptr<PackedKernel> on_sparse =
      device.pack_sparse(weight, {bias, layer.convolution, settings.storage, kSums});
  dense = [=] { return on_dense->apply(dense_input, epilogue); };
  sparse = [=] { return on_sparse->apply(sparse_input, epilogue); };
  // A GPU kernel picks its tile on the first call.
  sparse();
  sparse_kernel = on_sparse->description();
}

void require_same_result(const std::string& name, const Tensor& actual, const Tensor& expected,
                         DType storage) {
  const std::vector<float> values = actual.to_vector();
  const std::vector<float> reference = expected.to_vector();
  // A GPU rounds its outputs to 10 bits, or to 7.
  const float on_gpu = gpu_precision().evaluation == DType::kF16 ? 1e-2F : 8e-2F;
  // Two int8 kernels round the weights in their own ways.
  const float on_cpu = storage == DType::kI8 ? 6e-2F : 1e-4F;
  const float tolerance = actual.device() == Device::kCpu ? on_cpu : on_gpu;
  require(values.size() == reference.size(), "on {} the outputs differ in size", name);
  const auto [got, wanted] = std::ranges::mismatch(
      values, reference, [&](float a, float b) { return std::abs(a - b) <= tolerance; });
  if (got != values.end()) {
    throw std::runtime_error(
        fmt::format("on {} a kernel gives {} where the dense one gives {}", name, *got, *wanted));
  }
}

std::vector<double> interleaved_ms(const std::vector<BenchProduct>& products,
                                   const BenchSettings& settings) {
  const std::vector<std::vector<double>> seconds = interleaved_seconds(products, settings);
  std::vector<double> medians(products.size());
  std::ranges::transform(seconds, medians.begin(), median_ms);
  return medians;
}

LayerSpeed time_case(const BenchCase& layer, const BenchSettings& settings, const Mask* mask) {
  const BenchLayer made(layer, settings, mask);
  require_same_result(layer.name, made.sparse(), made.dense(), settings.storage);
  const auto seconds = interleaved_seconds({made.dense, made.sparse}, settings);
  return {layer.name,
          {layer.rows, layer.columns()},
          made.sparsity,
          made.sparse_kernel,
          Timing::of(seconds[0], seconds[1])};
}

}  // namespace shflbw
