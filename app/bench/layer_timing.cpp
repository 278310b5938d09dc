#include <algorithm>
#include <cmath>

#include <shflbw/app/bench/layer_timing.h>
#include <shflbw/app/stopwatch.h>
#include <shflbw/core/backend.h>
#include <shflbw/core/check.h>
#include <shflbw/core/random.h>
#include <shflbw/core/sparse/sparse_matrix.h>

namespace shflbw {
namespace {

/// One threshold over random scores whose scale differs by group, so that groups are uneven as in a
/// pruned model: from about three quarters of the mean length to five quarters.
Mask random_bench_mask(const BenchCase& layer, const BenchSettings& settings, Random& random) {
  Mask mask{settings.shuffles_rows ? Pattern::kShflBw : Pattern::kVector, layer.rows,
            layer.columns(), settings.vector, natural_row_order(layer.rows, 1)};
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

/// The same images as a sparse convolution would hand them on.
Tensor through_sparse_identity(const Tensor& images, int64_t vector) {
  const int64_t channels = images.dim(-1);
  const Tensor identity = Tensor::zeros({channels, channels});
  Mask mask{Pattern::kVector, channels, channels, vector, natural_row_order(channels, vector)};
  mask.keep.resize(mask.groups() * channels);
  for (int64_t i = 0; i < channels; ++i) {
    identity.data()[i * channels + i] = 1;
    mask.keep[i / vector * channels + i] = 1;
  }
  return backend(images.device())
      .pack_sparse(SparseMatrix::pack(identity, mask), {.convolution = ConvGeometry{}})
      ->apply(images, {.keep_layout = true});
}

struct BenchContender {
  std::unique_ptr<PackedKernel> kernel;
  Tensor input;
  Epilogue epilogue;
  std::vector<double> seconds;

  Tensor run() const { return kernel->apply(input, epilogue); }

  double seconds_per_call(int64_t calls) const {
    const Stopwatch watch;
    for (int64_t call = 0; call < calls; ++call) run();
    backend(input.device()).synchronize();
    return watch.seconds() / static_cast<double>(calls);
  }
};

void require_same_result(const std::string& name, const BenchContender& sparse,
                         const BenchContender& dense) {
  const Tensor actual = sparse.run().plain().to(Device::kCpu);
  const Tensor expected = dense.run().plain().to(Device::kCpu);
  // Outputs are of order 1. A GPU may round its inputs to 10 bits.
  const float tolerance = sparse.input.device() == Device::kCpu ? 1e-4F : 1e-2F;
  const auto [got, wanted] =
      std::mismatch(actual.data(), actual.data() + actual.size(), expected.data(),
                    [&](float a, float b) { return std::abs(a - b) <= tolerance; });
  if (got != actual.data() + actual.size()) {
    throw std::runtime_error(fmt::format(
        "on {} the sparse kernel gives {} where the dense one gives {}", name, *got, *wanted));
  }
}

}  // namespace

LayerSpeed time_case(const BenchCase& layer, const BenchSettings& settings) {
  Random random(1);
  const Mask mask = random_bench_mask(layer, settings, random);
  const Shape shape{mask.rows, mask.columns};
  const double bound = 2 / std::sqrt(mask.columns);
  const auto weight = SparseMatrix::pack(random.uniform_tensor(shape, -bound, bound), mask);
  const PackSpec spec{random.uniform_tensor({layer.rows}, -1, 1), layer.convolution};
  const Tensor input = random.uniform_tensor(layer.input, -1, 1).to(settings.device);
  const Epilogue epilogue{.activation = layer.convolution ? Activation::kRelu : Activation::kNone,
                          .keep_layout = layer.convolution && settings.keeps_layout};

  Backend& device = backend(settings.device);
  BenchContender dense{device.pack_dense(weight.to_dense(), spec), input, epilogue};
  BenchContender sparse{
      device.pack_sparse(weight, spec),
      epilogue.keep_layout ? through_sparse_identity(input, settings.vector) : input, epilogue};
  require_same_result(layer.name, sparse, dense);

  // Short products are repeated within a sample, the same number of times on both sides.
  constexpr double kShortestSample = 1e-3;
  constexpr int kFewestRounds = 5;
  const double dense_seconds = std::min(dense.seconds_per_call(1), dense.seconds_per_call(1));
  const auto calls = static_cast<int64_t>(std::ceil(kShortestSample / dense_seconds));
  const Stopwatch watch;
  for (int round = 0; round < kFewestRounds || watch.seconds() < settings.seconds; ++round) {
    dense.seconds.push_back(dense.seconds_per_call(calls));
    sparse.seconds.push_back(sparse.seconds_per_call(calls));
  }
  return {layer.name,
          shape,
          mask.sparsity(),
          sparse.kernel->description(),
          {median_ms(dense.seconds), median_ms(sparse.seconds)}};
}

}  // namespace shflbw
