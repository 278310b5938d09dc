// The emulator can fail: faults put into the sparse kernel, and small kernels with bugs of their
// own.

#include <cmath>

#include <shflbw/core/cuda/layouts.h>
#include <shflbw/core/cuda/loops.cuh>
#include <shflbw/core/ops/linear.h>
#include <shflbw/kernels/cuda/ptx.cuh>

#include "emulated_gpu.h"
#include "support/compare.h"

namespace shflbw::test {
namespace {

using cuda::load_shared;
using cuda::store_shared;

class Emulator : public EmulatedGpu {
 protected:
  Tensor multiply() const {
    return backend(kGpu).pack_sparse(weight, {})->apply(input.to(kGpu), {}).to(Device::kCpu);
  }
  Tensor expected() const { return linear(input, weight.to_dense()).value(); }

  /// The fault of one block that runs `kernel` on 64 floats, with 4 KiB of shared memory.
  std::string fault_of_kernel(void (*kernel)(float*), unsigned threads = 64) const {
    return fault_of([&] { cuda::launch(kernel, 1, threads, 4096, memory.data()); });
  }

  static float* shared_floats() { return reinterpret_cast<float*>(cuda::shared_memory()); }

  SparseMatrix weight = random_sparse(64, 600, 32, 0.5);
  Tensor input = Random(1).normal_tensor({40, 600});
  Tensor memory = Tensor::zeros({64}, kGpu);
};

TEST_F(Emulator, CatchesAMissingBarrierInAnyThreadOrder) {
  using enum emulator::Order;
  for (const int architecture : {70, 75, 80}) {
    emulator::settings() = {.architecture = architecture, .multiprocessors = 1};
    ASSERT_TRUE(near(multiply(), expected(), 2e-3));
    for (const emulator::Order order : {kForward, kBackward, kShuffled}) {
      // The first input of a kernel is transposed by another, so it is prepared without faults.
      emulator::settings().skipped_barrier = -1;
      const Tensor ready = cuda::to_layout(input.to(kGpu), {Layout::Order::kFeatures, DType::kF16});
      ASSERT_EQ(fault_of([] {}), "");
      emulator::settings().order = order;
      for (const int barrier : {0, 1, 5}) {
        emulator::settings().skipped_barrier = barrier;
        EXPECT_MENTIONS(fault_of([&] { backend(kGpu).pack_sparse(weight, {})->apply(ready, {}); }),
                        "shared memory: ");
      }
    }
  }
}

TEST_F(Emulator, CatchesAMissingWait) {
  emulator::settings().skips_waits = true;
  EXPECT_MENTIONS(fault_of([&] { multiply(); }), "read before the wait for its cp.async");
}

TEST_F(Emulator, CatchesAMissingFence) {
  emulator::settings().skips_fences = true;
  EXPECT_MENTIONS(fault_of([&] { multiply(); }), "signals before a fence");
}

TEST_F(Emulator, CatchesAWaitThatLeavesOneGroupTooMany) {
  const auto kernel = [](float* source) {
    cuda::copy_async(shared_floats(), source, true);
    cuda::commit_copies();
    cuda::wait_for_copies<1>();
    load_shared<float>(shared_floats());
  };
  EXPECT_MENTIONS(fault_of_kernel(kernel, 1), "read before the wait");
}

TEST_F(Emulator, CatchesAWrongLaneMap) {
  emulator::settings().swaps_ldmatrix_registers = true;
  EXPECT_FALSE(near(multiply(), expected(), 0.1));
}

TEST_F(Emulator, CatchesAnOutOfBoundsLoad) {
  const Layout layout = cuda::empty_in({Layout::Order::kFeatures, DType::kF16}, {8, 8}).layout();
  const Tensor too_short = Tensor::in_layout({40, 600}, kGpu, layout, int64_t{40} * 590 * 2);
  for (const int architecture : {75, 80}) {
    emulator::settings().architecture = architecture;
    EXPECT_MENTIONS(fault_of([&] { backend(kGpu).pack_sparse(weight, {})->apply(too_short, {}); }),
                    "out of bounds");
  }
}

TEST_F(Emulator, CatchesPlainPointersThatOverrun) {
  EXPECT_MENTIONS(fault_of_kernel([](float* x) { x[threadIdx.x + 1] = 1; }),
                  "wrote beyond the end");
  EXPECT_EQ(fault_of_kernel([](float* x) { x[0] = x[64]; }, 1), "");
  EXPECT_TRUE(std::isnan(memory.to_vector()[0]));
  EXPECT_TRUE(std::isnan(Tensor::empty({}, kGpu).item()));
}

TEST_F(Emulator, CatchesMisuseOfSharedMemory) {
  EXPECT_MENTIONS(fault_of_kernel([](float*) { load_shared<float>(shared_floats()); }),
                  "before any write");
  EXPECT_MENTIONS(fault_of_kernel([](float*) { store_shared(shared_floats() + 1024, 1.F); }, 1),
                  "out of bounds");
  EXPECT_MENTIONS(fault_of_kernel([](float*) { store_shared(shared_floats() + 2, float4{}); }, 1),
                  "not aligned");
  // A barrier of the warp does not order two warps.
  const auto reads_another_warp = [](float*) {
    store_shared(shared_floats() + threadIdx.x, 1.F);
    __syncwarp();
    load_shared<float>(shared_floats() + threadIdx.x % 32);
  };
  emulator::settings().order = emulator::Order::kForward;
  EXPECT_MENTIONS(fault_of_kernel(reads_another_warp), "a barrier is missing");
  const auto overwrites_too_early = [](float*) {
    store_shared(shared_floats() + threadIdx.x, 1.F);
    __syncthreads();
    load_shared<float>(shared_floats() + (threadIdx.x | 32));
    store_shared(shared_floats() + threadIdx.x, 2.F);
  };
  EXPECT_MENTIONS(fault_of_kernel(overwrites_too_early), "a barrier is missing");
}

TEST_F(Emulator, CatchesDivergenceAndMisalignment) {
  EXPECT_MENTIONS(fault_of_kernel([](float*) {
                    if (threadIdx.x > 0) __syncwarp();
                  }),
                  "diverged");
  EXPECT_MENTIONS(fault_of_kernel([](float*) {
                    if (threadIdx.x > 0) __syncthreads();
                  }),
                  "exited");
  EXPECT_MENTIONS(fault_of_kernel([](float* x) { cuda::load_global<uint4>(x + 1); }),
                  "not aligned");
  emulator::settings().architecture = 75;
  EXPECT_MENTIONS(fault_of_kernel([](float*) { cuda::commit_copies(); }), "illegal instruction");
}

TEST_F(Emulator, EnforcesLaunchLimits) {
  void (*const idle)(int) = [](int) {};
  EXPECT_EQ(fault_of([&] { cuda::launch(idle, 1, 1024, 48 << 10, 0); }), "");
  EXPECT_NE(fault_of([&] { cuda::launch(idle, 1, 1025, 0, 0); }), "");
  EXPECT_NE(fault_of([&] { cuda::launch(idle, 0, 32, 0, 0); }), "");
  EXPECT_NE(fault_of([&] { cuda::launch(idle, dim3(1, 65536), 32, 0, 0); }), "");
  EXPECT_NE(fault_of([&] { cuda::launch(idle, 1, 32, 49 << 10, 0); }), "");
}

TEST_F(Emulator, CatchesTheHostTouchingDeviceMemory) {
  GTEST_FLAG_SET(death_test_style, "threadsafe");
  EXPECT_DEATH(memory.data()[0] = 1, "the host touched device memory");
}

TEST_F(Emulator, LibrariesRefuseBadArguments) {
  const MatrixView square{memory.data(), 8};
  const Tensor out = Tensor::empty({64}, kGpu);
  const auto product = [&](const MatrixView& a, int64_t m) {
    return fault_of([&] { backend(kGpu).gemm({m, 8, 8, a, square, {out.data(), 8}}); });
  };
  EXPECT_EQ(product(square, 8), "");
  EXPECT_MENTIONS(product({memory.data(), 7}, 8), "cublasGemmEx failed");
  EXPECT_MENTIONS(product(square, 9), "out of bounds");
  EXPECT_MENTIONS(product({input.data(), 8}, 8), "not in device memory");
  const Convolution wrong_size{{3, 3, 1, 0},
                               memory.reshape({1, 8, 8, 1}),
                               memory.slice(0, 9).reshape({1, 1, 3, 3}),
                               out.reshape({1, 8, 8, 1})};
  EXPECT_MENTIONS(fault_of([&] { backend(kGpu).conv_forward(wrong_size); }), "BAD_PARAM");
}

// Points of the PTX ISA's figures for m16n8k16: lane 5 has a6 = (9, 10) and c2 = (9, 2), and lane 9
// has b2 = (10, 2).
TEST_F(Emulator, MmaFollowsTheDocumentedLaneMap) {
  const auto kernel = [](float* out) {
    const uint32_t a[4] = {0, 0, 0, threadIdx.x == 5 ? cuda::narrow(3, DType::kF16) : 0U};
    float sums[4] = {};
    cuda::mma_m16n8k16<DType::kF16>(sums, a, 0,
                                    threadIdx.x == 9 ? cuda::narrow(7, DType::kF16) : 0);
    out[threadIdx.x] = sums[2];
    out[32 + threadIdx.x] = sums[0] + sums[1] + sums[3];
  };
  ASSERT_EQ(fault_of_kernel(kernel, 32), "");
  std::vector<float> wanted(64);
  wanted[5] = 21;
  EXPECT_EQ(memory.to_vector(), wanted);
}

TEST_F(Emulator, CountsConflictsAndWastedSectors) {
  emulator::settings().counts_traffic = true;
  const auto kernel = [](float* x) {
    // All 32 words on one bank; then rows of 32 bytes, which put 8 chunks in 4 places.
    store_shared(shared_floats() + 32 * threadIdx.x, cuda::load_global<float>(x + 2 * threadIdx.x));
    __syncthreads();
    store_shared(shared_floats() + 8 * threadIdx.x, float4{});
    __syncthreads();
  };
  ASSERT_EQ(fault_of_kernel(kernel, 32), "");
  EXPECT_EQ(emulator::counters().bank_conflicts, 31 + 4);
  EXPECT_EQ(emulator::counters().loaded_bytes, 128);
  EXPECT_EQ(emulator::counters().sector_bytes, 256);
  EXPECT_EQ(emulator::counters().wide_bytes, 0);
}

}  // namespace
}  // namespace shflbw::test
