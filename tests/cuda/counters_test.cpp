// The sparse kernel's main loop on shapes of the paper, at 75% sparsity. Prints the rows of the
// table in kernels/cuda/README.md.

#include <iostream>

#include <shflbw/core/cuda/layouts.h>
#include <shflbw/core/device_probe.h>
#include <shflbw/tasks/speed/cases.h>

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
    const Tensor input = cuda::empty_in({Layout::Order::kFeatures, DType::kF16}, layer.input);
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

TEST_F(CudaCounters, OnePictureCostsAnEighthOfEight) {
  for (const ConvGeometry& window : {ConvGeometry{}, ConvGeometry{3, 3, 1, 1}}) {
    const int64_t taps = window.kernel_height * window.kernel_width;
    const auto kernel =
        backend(kGpu).pack_sparse(random_sparse(64, 64 * taps, 32, 0.25), {.convolution = window});
    const auto multiply_adds = [&](int64_t batch) {
      emulator::counters() = {};
      kernel->apply(Tensor::zeros({batch, 14, 14, 64}, kGpu), {.keep_layout = true});
      backend(kGpu).synchronize();
      return static_cast<double>(emulator::counters().multiply_adds);
    };
    // 196 pixels take 13 warps of 16 columns, and 8 times as many take 98.
    EXPECT_DOUBLE_EQ(multiply_adds(1) / multiply_adds(8), 13. / 98);
  }
}

/// Groups that all keep the same columns, which is quick to make and is enough for a launch.
SparseMatrix even_sparse(int64_t rows, int64_t columns, int64_t vector, double sparsity) {
  SparseMatrix weight = random_sparse(vector, columns, vector, 0);
  weight.rows = rows;
  weight.row_order = natural_row_order(rows, vector);
  weight.offsets = {0};
  for (int64_t group = 0; group < weight.groups(); ++group) {
    for (int32_t i = 0; i < std::lround(columns * (1 - sparsity)); ++i)
      weight.column_ids.push_back(i);
    weight.offsets.push_back(static_cast<int32_t>(weight.column_ids.size()));
  }
  weight.values.resize(weight.column_ids.size() * vector);
  return weight;
}

TEST_F(CudaCounters, ThePapersLinearLayersFillAnA100) {
  emulator::settings().runs_kernels = false;
  std::vector<BenchCase> layers = transformer_suite(INT64_MAX);
  std::ranges::copy(gnmt_suite(INT64_MAX), std::back_inserter(layers));
  int64_t fewest = INT64_MAX;
  for (const BenchCase& layer : layers) {
    for (const int64_t vector : {32, 64, 128}) {
      for (const double sparsity : {0.5, 0.75, 0.95}) {
        const auto kernel = backend(kGpu).pack_sparse(
            even_sparse(layer.rows, layer.columns(), vector, sparsity), {});
        const Tensor input = cuda::empty_in(kernel->input_layout(), layer.input);
        emulator::counters() = {};
        // This launches every tile that the kernel might choose.
        kernel->apply(input, {.keep_layout = true});
        backend(kGpu).synchronize();
        EXPECT_GT(emulator::counters().launches, 0);
        EXPECT_GE(emulator::counters().fewest_blocks, 108) << layer.name << ", V = " << vector;
        fewest = std::min(fewest, emulator::counters().fewest_blocks);
      }
    }
  }
  std::cout << fmt::format("The smallest launch has {} blocks.\n", fewest);
}

TEST_F(CudaCounters, OneTokenFillsAnA100Too) {
  emulator::settings().runs_kernels = false;
  for (const int64_t vector : {32, 64, 128}) {
    const auto kernel = backend(kGpu).pack_sparse(even_sparse(1024, 1024, vector, 0.75), {});
    const Tensor input = cuda::empty_in(kernel->input_layout(), {1, 1024});
    emulator::counters() = {};
    kernel->apply(input, {});
    EXPECT_EQ(emulator::counters().launches, 1);
    EXPECT_EQ(emulator::counters().fewest_blocks, 128);
    EXPECT_MENTIONS(kernel->description(), "split");
  }
}

TEST_F(CudaCounters, TwoBlocksOfEveryTileShareAMultiprocessor) {
  emulator::settings().runs_kernels = false;
  // The KiB of shared memory on a multiprocessor, of which each block costs one more than it asks.
  for (const auto& [architecture, kibibytes] :
       {std::pair{80, 164}, {86, 100}, {89, 100}, {90, 228}}) {
    emulator::settings().architecture = architecture;
    for (const int64_t vector : {16, 32, 64, 128}) {
      for (const auto& kernel :
           pack_sparse_variants(kGpu, random_sparse(vector, 9, vector, 1), {})) {
        kernel->apply(Tensor::zeros({8, 9}, kGpu), {.keep_layout = true});
        const int64_t bytes = emulator::counters().shared_bytes;
        EXPECT_LE(2 * (bytes + 1024), kibibytes * 1024) << kernel->description();
        // It has 4 stages of 12 KiB where they fit, and else 3.
        if (kernel->description().ends_with("64x128")) {
          EXPECT_EQ(bytes, 4608 + (kibibytes > 100 ? 4 : 3) * 12 * 1024);
        }
      }
    }
  }
}

TEST_F(CudaCounters, NoTileOfEitherMmaPathHasBankConflicts) {
  emulator::settings().counts_traffic = true;
  for (const int architecture : {75, 80}) {
    emulator::settings().architecture = architecture;
    for (const int64_t vector : {16, 32, 64, 128}) {
      for (const auto& kernel :
           pack_sparse_variants(kGpu, random_sparse(vector, 700, vector, 1), {})) {
        if (kernel->description().starts_with("sparse wmma")) continue;
        if (kernel->description().ends_with("split")) continue;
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
