// The sparse kernel's main loop on shapes of the paper, at 75% sparsity. Prints the rows of the
// table in docs/gpu.md.

#include <iostream>

#include <shflbw/core/cuda/layouts.h>
#include <shflbw/core/device_probe.h>

#include "emulated_gpu.h"

namespace shflbw::test {
namespace {

struct CountedCase {
  std::string name;
  int64_t rows;
  Shape input;
  int64_t vector;
  int64_t tile_columns;
  std::optional<ConvGeometry> window;
};

class CudaCounters : public EmulatedGpu {
 protected:
  struct Ratios {
    /// To density x dense.
    double multiply_adds;
    /// To section 3.2's formula.
    double intensity;
    double wide_share;
    double sector_use;
  };

  static Ratios count(const CountedCase& layer) {
    const ConvGeometry window = layer.window.value_or(ConvGeometry{});
    const int64_t columns = layer.input.back() * window.kernel_height * window.kernel_width;
    const SparseMatrix weight = random_sparse(layer.rows, columns, layer.vector, 0.25);
    const auto kernels = pack_sparse_variants(kGpu, weight, {.convolution = layer.window});
    // The best path comes first, with tiles of 64, 128 and 256 columns.
    PackedKernel& kernel = *kernels.at(layer.tile_columns / 128);
    const Tensor input = cuda::empty_in({cuda::Layout::Order::kFeatures, DType::kF16}, layer.input);
    backend(kGpu).set_zero(input.raw(), 2 * input.size());
    emulator::counters() = {};
    emulator::settings().counts_traffic = true;
    const int64_t tokens = kernel.apply(input, {.keep_layout = true}).rows();
    backend(kGpu).synchronize();

    const emulator::Counters& seen = emulator::counters();
    const auto ratio = [](int64_t a, int64_t b) { return static_cast<double>(a) / b; };
    const int64_t useful = std::ssize(weight.values) * tokens;
    const double intensity = ratio(2 * useful, seen.loaded_bytes);
    // 2 T_M T_N T_K operations for each 2 (T_M + T_N) T_K bytes.
    const double formula =
        ratio(layer.vector * layer.tile_columns, layer.vector + layer.tile_columns);
    const Ratios ratios{ratio(seen.multiply_adds, useful), intensity / formula,
                        ratio(seen.wide_bytes, seen.loaded_bytes),
                        ratio(seen.loaded_bytes, seen.sector_bytes)};
    std::cout << fmt::format("| {} | {} | {} | {:.1f}% | {:.1f}% | {:.3f} | {:.1f} | {:.1f} |\n",
                             layer.name, kernel.description(), seen.bank_conflicts,
                             100 * ratios.wide_share, 100 * ratios.sector_use, ratios.multiply_adds,
                             intensity, formula);
    EXPECT_EQ(seen.bank_conflicts, 0) << kernel.description();
    return ratios;
  }

  static void expect_efficient(const CountedCase& layer) {
    SCOPED_TRACE(layer.name);
    const Ratios ratios = count(layer);
    EXPECT_GE(ratios.multiply_adds, 1);
    EXPECT_LE(ratios.multiply_adds, 1.1);
    // A last tile that is nearly empty loads all of its weights.
    EXPECT_GE(ratios.intensity, 0.85);
    EXPECT_GE(ratios.wide_share, 0.98);
    EXPECT_GE(ratios.sector_use, 0.98);
  }
};

TEST_F(CudaCounters, LinearLayers) {
  for (const int64_t vector : {16, 32, 64, 128}) {
    expect_efficient({"2048, 128, 2048", 2048, {128, 2048}, vector, 128});
  }
  expect_efficient({"Transformer 1024, 960, 1024", 1024, {960, 1024}, 64, 256});
  expect_efficient({"GNMT 4096, 128, 1024", 4096, {128, 1024}, 64, 128});
  emulator::settings().architecture = 75;
  expect_efficient({"2048, 128, 2048", 2048, {128, 2048}, 64, 128});
}

TEST_F(CudaCounters, Convolutions) {
  expect_efficient(
      {"ResNet50 14×14, 256→256, 3×3", 256, {16, 14, 14, 256}, 64, 128, {{3, 3, 1, 1}}});
  expect_efficient({"ResNet50 14×14, 1024→2048, 1×1, stride 2",
                    2048,
                    {16, 14, 14, 1024},
                    128,
                    128,
                    {{1, 1, 2, 0}}});
}

// A group of this layer keeps about 16 vectors, and the kernel multiplies 16 at a time.
TEST_F(CudaCounters, AShallowLayerPaysForPadding) {
  const CountedCase layer{"ResNet50 56×56, 64→256, 1×1", 256, {8, 56, 56, 64}, 64, 256, {{1, 1}}};
  EXPECT_LT(count(layer).multiply_adds, 2);
}

TEST_F(CudaCounters, NoTileOfEitherMmaPathHasBankConflicts) {
  emulator::settings().counts_traffic = true;
  for (const int architecture : {75, 80}) {
    emulator::settings().architecture = architecture;
    for (const int64_t vector : {16, 32, 64, 128}) {
      for (const auto& kernel :
           pack_sparse_variants(kGpu, random_sparse(vector, 700, vector, 1), {})) {
        if (kernel->description().starts_with("sparse wmma")) continue;
        emulator::counters() = {};
        kernel->apply(Tensor::zeros({256, 700}, kGpu), {.keep_layout = true});
        backend(kGpu).synchronize();
        EXPECT_GT(emulator::counters().multiply_adds, 0);
        EXPECT_EQ(emulator::counters().bank_conflicts, 0) << kernel->description();
      }
    }
  }
}

}  // namespace
}  // namespace shflbw::test
