// Algorithm 1 of the paper: the product of a Shfl-BW matrix and a dense one, which may be the
// unfolded input of a convolution.

#include <shflbw/core/check.h>
#include <shflbw/core/sparse/cuda/stitcher.cuh>
#include <shflbw/core/sparse/cuda/write_back.cuh>

namespace shflbw::cuda {
namespace {

template <class Tile>
__device__ __forceinline__ void compute_tile(const SparseProduct& product) {
  // Neighbouring blocks share their input columns, which therefore stay in the L2 cache.
  const unsigned slab_index = blockIdx.x % product.weight.slab_count;
  const auto first_column =
      static_cast<int>(blockIdx.x / product.weight.slab_count * Tile::kColumns);
  const auto slab = load_global<Slab>(product.weight.slabs + slab_index);
  if (threadIdx.x < Tile::kRows) {
    store_shared(
        Tile::slab_rows() + threadIdx.x,
        load_global<SlabRow>(product.weight.rows + slab_index * Tile::kRows + threadIdx.x));
  }
  Stitcher<Tile> stitcher(product, slab, first_column);
  stitcher.load_first_sources();
  __syncthreads();

  constexpr int kAhead = Tile::kStages - 1;
#pragma unroll 1
  for (int step = 0; step < kAhead; ++step) {
    stitcher.start(step);
    stitcher.finish(step);
  }
  WarpSums<Tile> sums;
  const bool warp_has_columns =
      first_column + static_cast<int>(Tile::warp_left()) < product.columns;
#pragma unroll 1
  for (int step = 0; step < stitcher.steps(); ++step) {
    stitcher.template wait<kAhead - 1>();
    // Past this, the step is complete, and the stage of the step before is free to be refilled.
    __syncthreads();
    stitcher.start(step + kAhead);
    if (warp_has_columns) {
      sums.multiply(step, 0);
      if (step * kStepVectors + kFragment < slab.count) sums.multiply(step, kFragment);
    }
    stitcher.finish(step + kAhead);
  }
  // The write-back reuses the stages.
  stitcher.template wait<0>();
  __syncthreads();
  if (warp_has_columns) write_back<Tile>(product, sums, first_column);
}

/// Each architecture gets the bodies of its own paths only.
template <class Tile>
__global__ void __launch_bounds__(kBlockThreads) sparse_product(const SparseProduct product) {
  if constexpr (compiles_for(Tile::kLowestArchitecture, Tile::kHighestArchitecture)) {
    compute_tile<Tile>(product);
  } else {
    __trap();
  }
}

__global__ void architecture_probe() {}

template <class Tile>
void prepare_tile() {
  stream();  // The attribute belongs to the calling thread's GPU.
  check(cudaFuncSetAttribute(reinterpret_cast<const void*>(sparse_product<Tile>),
                             cudaFuncAttributeMaxDynamicSharedMemorySize, Tile::kSharedBytes),
        "cudaFuncSetAttribute");
}

template <class Tile>
void launch_tile(const SparseProduct& product) {
  const int64_t blocks = product.weight.slab_count * ceil_div(product.columns, Tile::kColumns);
  require(blocks <= INT32_MAX, "a product of {} tiles is too large for one launch", blocks);
  launch(sparse_product<Tile>, static_cast<unsigned>(blocks), kBlockThreads, Tile::kSharedBytes,
         product);
}

template <class... Tiles>
void add_tiles(std::vector<ProductVariant>& variants, std::string_view path, int architecture) {
  const auto add = [&]<class Tile>(Tile) {
    if (architecture < Tile::kLowestArchitecture || architecture > Tile::kHighestArchitecture)
      return;
    variants.push_back(
        {path, Tile::kType, Tile::kRows, Tile::kColumns, prepare_tile<Tile>, launch_tile<Tile>});
  };
  (add(Tiles{}), ...);
}

/// 128 x 256 is missing: its sums alone would take all registers.
template <Path P, DType T>
void add_path(std::vector<ProductVariant>& variants, std::string_view path, int architecture) {
  add_tiles<Tile<P, T, 16, 64>, Tile<P, T, 16, 128>, Tile<P, T, 16, 256>,  //
            Tile<P, T, 32, 64>, Tile<P, T, 32, 128>, Tile<P, T, 32, 256>,  //
            Tile<P, T, 64, 64>, Tile<P, T, 64, 128>, Tile<P, T, 64, 256>,  //
            Tile<P, T, 128, 64>, Tile<P, T, 128, 128>>(variants, path, architecture);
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

std::vector<ProductVariant> product_variants(DType type, int rows) {
  const int architecture = kernel_architecture();
  std::vector<ProductVariant> variants;
  add_path<Path::kAmpere, DType::kF16>(variants, "m16n8k16", architecture);
  add_path<Path::kAmpere, DType::kBF16>(variants, "m16n8k16", architecture);
  add_path<Path::kTuring, DType::kF16>(variants, "m16n8k8", architecture);
  add_path<Path::kVolta, DType::kF16>(variants, "wmma", architecture);
  std::erase_if(variants, [&](const ProductVariant& variant) {
    return variant.type != type || variant.rows != rows;
  });
  return variants;
}

}  // namespace shflbw::cuda
