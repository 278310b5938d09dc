// Tells a kernel's speed-up on a core of its own from that on a core whose other hardware thread is
// busy, which a virtual machine cannot see or choose. A run of no-ops around each sample shows
// which it had: a shared core issues them at about half the rate.
//
//   shared_core SPARSITY SECONDS M,N,K...

#include <algorithm>
#include <array>
#include <iostream>

#include <fmt/core.h>

#include <shflbw/core/device_probe.h>
#include <shflbw/core/stopwatch.h>
#include <shflbw/tasks/speed/layer_timing.h>

namespace shflbw {
namespace {

/// Times of the no-ops, as multiples of the shortest. Samples between the two are left out.
constexpr double kSlowestAlone = 1.25;
constexpr double kFastestShared = 1.5;

struct ProbedSample {
  size_t shape;
  double speedup;
  /// Before, between and after the two products.
  std::array<double, 3> probes;
};

double no_op_seconds() {
  const Stopwatch watch;
  for (int i = 0; i < 3000; ++i) asm volatile(".rept 118\n nop\n .endr");
  return watch.seconds();
}

ProbedSample take_sample(size_t shape, const BenchLayer& layer) {
  const double before = no_op_seconds();
  const double dense = seconds_on(Device::kCpu, layer.dense);
  const double between = no_op_seconds();
  const double sparse = seconds_on(Device::kCpu, layer.sparse);
  return {shape, dense / sparse, {before, between, no_op_seconds()}};
}

std::string median_text(const std::vector<double>& speedups) {
  if (speedups.empty()) return "no sample";
  return fmt::format("{:.2f}x ({} samples)", median(speedups), speedups.size());
}

void time_by_sharing(const std::vector<std::string>& shapes, const BenchSettings& settings) {
  std::vector<ProbedSample> samples;
  double fastest = no_op_seconds();
  for (size_t shape = 0; shape < shapes.size(); ++shape) {
    const BenchLayer layer(parse_bench_shape(shapes[shape]), settings);
    require_same_result(shapes[shape], layer.sparse(), layer.dense());
    for (const Stopwatch watch; watch.seconds() < settings.seconds;) {
      samples.push_back(take_sample(shape, layer));
      fastest = std::min(fastest, std::ranges::min(samples.back().probes));
    }
  }
  std::vector<std::vector<double>> alone(shapes.size());
  std::vector<std::vector<double>> shared(shapes.size());
  for (const auto& [shape, speedup, probes] : samples) {
    if (std::ranges::max(probes) <= kSlowestAlone * fastest) alone[shape].push_back(speedup);
    if (std::ranges::min(probes) >= kFastestShared * fastest) shared[shape].push_back(speedup);
  }
  for (size_t shape = 0; shape < shapes.size(); ++shape) {
    fmt::print("{}: alone {}, shared {}\n", shapes[shape], median_text(alone[shape]),
               median_text(shared[shape]));
  }
}

}  // namespace
}  // namespace shflbw

int main(int count, char** words) try {
  if (count < 4) throw std::invalid_argument("usage: shared_core SPARSITY SECONDS M,N,K...");
  shflbw::set_thread_count(1);
  shflbw::time_by_sharing({words + 3, words + count},
                          {.sparsity = std::stod(words[1]), .seconds = std::stod(words[2])});
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
