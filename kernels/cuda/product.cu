// Algorithm 1 of the paper: the product of a Shfl-BW matrix and a dense one, which may be the
// unfolded input of a convolution.

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cuda/split.cuh>
#include <shflbw/kernels/cuda/stitcher.cuh>
#include <shflbw/kernels/cuda/write_back.cuh>

namespace shflbw::cuda {
namespace {

/// The main loop. It leaves the stages free.
template <class Tile, class Rows>
__device__ __forceinline__ void multiply_slab(const SparseProduct& product, const Slab& slab,
                                              const TileCorner& corner, bool warp_has_columns,
                                              WarpSums<Tile>& sums) {
  Stitcher<Tile, Rows> stitcher(product, slab, corner);
  stitcher.begin();
  const int ahead = (Tile::kIsAsync ? product.stages : Tile::kMostStages) - 1;
#pragma unroll 1
  for (int step = 0; step < ahead; ++step) {
    stitcher.start(step, step * Tile::kStageBytes);
    stitcher.finish(step, step * Tile::kStageBytes);
  }
  const int last_stage = ahead * Tile::kStageBytes;
  int free_stage = last_stage;
#pragma unroll 1
  for (int step = 0; step < stitcher.steps(); ++step) {
    const int stage = free_stage == last_stage ? 0 : free_stage + Tile::kStageBytes;
    stitcher.wait(ahead - 1);
    // Past this, the step is complete, and the stage of the step before is free to be refilled.
    __syncthreads();
    stitcher.start(step + ahead, free_stage);
    if (warp_has_columns) {
      sums.multiply(stage, 0);
      if (step * kStepVectors + kFragment < slab.count) sums.multiply(stage, kFragment);
    }
    stitcher.finish(step + ahead, free_stage);
    free_stage = stage;
  }
  stitcher.wait(0);
  __syncthreads();
}

template <class Tile>
__device__ __forceinline__ void compute_tile(const SparseProduct& product) {
  // Neighbouring blocks share their input columns, which therefore stay in the L2 cache.
  const unsigned bands_per_slab = static_cast<unsigned>(product.weight.slab_height) / Tile::kRows;
  const unsigned bands = product.weight.slab_count * bands_per_slab;
  const unsigned band = blockIdx.x % bands;
  const TileCorner corner{static_cast<int>(band % bands_per_slab * Tile::kRows),
                          static_cast<int>(blockIdx.x / bands * Tile::kColumns)};
  const bool is_split = Tile::kColumns == kNarrowestTile && product.splits > 1;
  auto slab = load_global<Slab>(product.weight.slabs + band / bands_per_slab);
  if (is_split) slab = own_part(slab, product.splits);
  if (threadIdx.x < Tile::kRows) {
    store_shared(Tile::slab_rows() + threadIdx.x,
                 load_global<SlabRow>(product.weight.rows + band * Tile::kRows + threadIdx.x));
  }
  const bool warp_has_columns =
      corner.column + static_cast<int>(Tile::warp_left()) < product.columns;
  WarpSums<Tile> sums;
  if (product.weight.tap_bits == 0 && product.padding == 0) {
    multiply_slab<Tile, ChannelRows>(product, slab, corner, warp_has_columns, sums);
  } else {
    multiply_slab<Tile, WindowRows>(product, slab, corner, warp_has_columns, sums);
  }
  if (is_split && !join_parts<Tile>(product, sums, warp_has_columns)) return;
  if (warp_has_columns) write_back<Tile>(product, sums, corner.column);
}

/// Each architecture gets the bodies of its own paths only.
template <class Tile>
__global__ void __launch_bounds__(kBlockThreads, kResidentBlocks)
    sparse_product(const SparseProduct product) {
  if constexpr (compiles_for(Tile::kLowestArchitecture, Tile::kHighestArchitecture)) {
    compute_tile<Tile>(product);
  } else {
    __trap();
  }
}

__global__ void architecture_probe() {}

template <class Tile>
int stages_that_fit() {
  const int room = shared_bytes_for_each_of(kResidentBlocks);
  int stages = Tile::kMostStages;
  while (stages > Tile::kFewestStages && Tile::shared_bytes(stages) > room) --stages;
  return stages;
}

template <class Tile>
void prepare_tile(int stages) {
  stream();  // The attribute belongs to the calling thread's GPU.
  check(
      cudaFuncSetAttribute(reinterpret_cast<const void*>(sparse_product<Tile>),
                           cudaFuncAttributeMaxDynamicSharedMemorySize, Tile::shared_bytes(stages)),
      "cudaFuncSetAttribute");
}

template <class Tile>
void launch_tile(const SparseProduct& product, int64_t tiles) {
  require(tiles <= INT32_MAX, "a product of {} tiles is too large for one launch", tiles);
  require(product.splits == 1 || Tile::kColumns == kNarrowestTile, "this tile cannot be split");
  launch(sparse_product<Tile>, dim3(static_cast<unsigned>(tiles), product.splits), kBlockThreads,
         Tile::shared_bytes(product.stages), product);
}

template <class... Tiles>
void add_tiles(std::vector<ProductVariant>& variants, std::string_view path, int architecture) {
  const auto add = [&]<class Tile>(Tile) {
    if (architecture < Tile::kLowestArchitecture || architecture > Tile::kHighestArchitecture)
      return;
    variants.push_back({path, Tile::kType, Tile::kRows, Tile::kColumns, stages_that_fit<Tile>(),
                        prepare_tile<Tile>, launch_tile<Tile>});
  };
  (add(Tiles{}), ...);
}

/// 128 x 256 is missing: its sums alone would take all registers.
template <Path P, DType T>
void add_path(std::vector<ProductVariant>& variants, std::string_view path, int architecture) {
  add_tiles<Tile<P, T, 128, 64>, Tile<P, T, 128, 128>,                     //
            Tile<P, T, 64, 64>, Tile<P, T, 64, 128>, Tile<P, T, 64, 256>,  //
            Tile<P, T, 32, 64>, Tile<P, T, 32, 128>, Tile<P, T, 32, 256>,  //
            Tile<P, T, 16, 64>, Tile<P, T, 16, 128>, Tile<P, T, 16, 256>>(variants, path,
                                                                          architecture);
}

}  // namespace

int kernel_architecture() {
  stream();
  cudaFuncAttributes attributes{};
  const cudaError_t status =
      cudaFuncGetAttributes(&attributes, reinterpret_cast<const void*>(architecture_probe));
  if (status == cudaErrorNoKernelImageForDevice || status == cudaErrorInvalidDeviceFunction) {
    static_cast<void>(cudaGetLastError());
    return 0;
  }
  check(status, "loading the kernels");
  return attributes.ptxVersion;
}

std::vector<ProductVariant> product_variants(DType type, int slab_height) {
  const int architecture = kernel_architecture();
  std::vector<ProductVariant> variants;
  add_path<Path::kAmpere, DType::kF16>(variants, "m16n8k16", architecture);
  add_path<Path::kAmpere, DType::kBF16>(variants, "m16n8k16", architecture);
  add_path<Path::kTuring, DType::kF16>(variants, "m16n8k8", architecture);
  add_path<Path::kVolta, DType::kF16>(variants, "wmma", architecture);
  std::erase_if(variants, [&](const ProductVariant& variant) {
    return variant.type != type || variant.rows > slab_height ||
           (variant.rows < slab_height && variant.columns != kNarrowestTile);
  });
  return variants;
}

}  // namespace shflbw::cuda
