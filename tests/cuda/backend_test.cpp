#include <cmath>

#include <shflbw/core/cuda/runtime.h>
#include <shflbw/core/device_probe.h>
#include <shflbw/core/ops/loss.h>
#include <shflbw/models/resnet.h>
#include <shflbw/optim/optimizer.h>

#include "app/program.h"
#include "emulated_gpu.h"
#include "support/compare.h"

namespace shflbw::test {
namespace {

using CudaBackend = EmulatedGpu;
using emulator::counters;

TEST_F(CudaBackend, SaysWhyAGpuCannotBeUsed) {
  EXPECT_EQ(choose_device("auto"), kGpu);
  const auto refusal = [](const emulator::Settings& settings) {
    emulator::settings() = settings;
    EXPECT_EQ(choose_device("auto"), Device::kCpu);
    return fault_of([] { choose_device("cuda"); });
  };
  EXPECT_MENTIONS(refusal({.devices = 0}), "no GPU is visible");
  EXPECT_MENTIONS(refusal({.architecture = 61}), "has no tensor cores");
  EXPECT_MENTIONS(refusal({.architecture = 70, .has_kernels = false}), "CUDA_ARCHITECTURES=70");
}

TEST_F(CudaBackend, RefusesBf16BeforeAmpere) {
  emulator::settings().architecture = 75;
  for (const char* flag : {"--gpu-training", "--gpu-evaluation"}) {
    const Outcome outcome = run_shflbw({"selftest", flag, "bf16"});
    EXPECT_EQ(outcome.status, 2);
    EXPECT_MENTIONS(outcome.err, "bf16 needs sm_80");
  }
}

TEST_F(CudaBackend, KeepsToTheGpuInUse) {
  emulator::settings().devices = 2;
  cuda::stream();
  EXPECT_MENTIONS(fault_of([] { cuda::select_device(1); }), "GPU 0 is in use");
}

TEST_F(CudaBackend, UploadsWithoutWaitingAndLetsTheSourceChange) {
  const Tensor host = Tensor::zeros({1});
  std::vector<Tensor> uploads;
  // More than the ring has buffers.
  for (int i = 0; i < 40; ++i) {
    host.data()[0] = static_cast<float>(i);
    uploads.push_back(host.to(kGpu));
    if (i == 15) {
      EXPECT_EQ(counters().host_waits, 0);
    }
  }
  for (int i = 0; i < 40; ++i) EXPECT_EQ(uploads[i].item(), i);
  const Tensor large = Random(1).uniform_tensor({(9 << 20) / 4 + 1}, -1, 1);
  EXPECT_TRUE(identical(large.to(kGpu), large));
}

TEST_F(CudaBackend, GivesUpIdleMemoryBeforeItRunsOut) {
  emulator::settings().memory_bytes = 64 << 20;
  Tensor::empty({40 << 20}, kGpu, DType::kU8);
  const Tensor smaller = Tensor::empty({25 << 20}, kGpu, DType::kU8);
  EXPECT_THROW(Tensor::empty({40 << 20}, kGpu, DType::kU8), std::bad_alloc);
}

TEST_F(CudaBackend, ASteadyStepNeitherWaitsNorAllocatesNorPlans) {
  ResNet model({.depths = {1}, .widths = {4}, .stem_width = 4, .classes = 3});
  model.initialize(1);
  model.move_to(kGpu);
  Optimizer optimizer({}, model.learned_variables());
  for (int step = 0; step < 3; ++step) {
    backend(kGpu).synchronize();
    counters() = {};
    const Tensor images = Random(step).normal_tensor({2, 8, 8, 3}).to(kGpu);
    cross_entropy(model.forward(images), Tensor::from<int32_t>({0, 2}).to(kGpu)).backward();
    optimizer.step(0.1);
    optimizer.clear_gradients();
  }
  EXPECT_GT(counters().launches, 50);
  EXPECT_EQ(counters().host_waits, 0);
  EXPECT_EQ(counters().allocations, 0);
  EXPECT_EQ(counters().cudnn_rankings, 0);
}

TEST_F(CudaBackend, TimesTilesOnceAndAllGiveTheSameBits) {
  const SparseMatrix weight = random_sparse(64, 100, 32, 0.5);
  const auto kernel = backend(kGpu).pack_sparse(weight, {});
  const Tensor input = Random(1).normal_tensor({200, 100}).to(kGpu);
  const Tensor first = kernel->apply(input, {});
  const int64_t first_launches = counters().launches;
  counters() = {};
  kernel->apply(input, {});
  // Into the kernel's layout, the product, and back.
  EXPECT_EQ(counters().launches, 3);
  EXPECT_EQ(counters().host_waits, 0);
  EXPECT_EQ(first_launches, 3 + 3 * 3);
  for (const auto& variant : pack_sparse_variants(kGpu, weight, {})) {
    EXPECT_TRUE(identical(variant->apply(input, {}), first)) << variant->description();
  }
}

TEST_F(CudaBackend, LayersHandOnTheirLayoutsWithoutConversion) {
  const SparseMatrix weight = random_sparse(24, int64_t{24} * 9, 16, 0.5);
  const PackSpec spec{.convolution = ConvGeometry{3, 3, 1, 1}};
  const Tensor filters = weight.to_dense().reshape({24, 24, 3, 3});
  const Tensor images = Random(1).normal_tensor({1, 3, 2, 24});
  const auto chain = [](PackedKernel& first, PackedKernel& second, const Tensor& input) {
    const Tensor hidden = first.apply(input, {Activation::kRelu, {}, true});
    counters() = {};
    return second.apply(hidden, {Activation::kRelu, hidden, true});
  };
  const auto on_cpu = backend(Device::kCpu).pack_dense(filters, spec);
  const Tensor expected = chain(*on_cpu, *on_cpu, images);
  const auto sparse = backend(kGpu).pack_sparse(weight, spec);
  const auto dense = backend(kGpu).pack_dense(filters, spec);
  const Tensor result = chain(*sparse, *sparse, images.to(kGpu));
  EXPECT_EQ(counters().launches, 1);
  EXPECT_TRUE(near(result, expected, 2e-3));
  EXPECT_TRUE(near(chain(*sparse, *dense, images.to(kGpu)), expected, 2e-3));
  EXPECT_TRUE(near(chain(*dense, *sparse, images.to(kGpu)), expected, 2e-3));
}

TEST_F(CudaBackend, PrunedColumnsDoNotReachTheOutput) {
  const SparseMatrix weight = random_sparse(16, 50, 16, 0.3);
  const Tensor input = Tensor::from(std::vector<float>(50, INFINITY), {1, 50});
  for (const int32_t column : weight.column_ids) input.data()[column] = 1;
  const Tensor expected = backend(Device::kCpu).pack_sparse(weight, {})->apply(input, {});
  EXPECT_TRUE(
      near(backend(kGpu).pack_sparse(weight, {})->apply(input.to(kGpu), {}), expected, 1e-3));
}

TEST_F(CudaBackend, TakesEmptyInputsAndWeightsAndRefusesHostTensors) {
  const Tensor bias = Random(1).normal_tensor({20});
  const SparseMatrix nothing = random_sparse(20, 9, 16, 0);
  const auto sparse = backend(kGpu).pack_sparse(nothing, {bias});
  const auto dense = backend(kGpu).pack_dense(nothing.to_dense(), {bias});
  for (PackedKernel* kernel : {sparse.get(), dense.get()}) {
    EXPECT_EQ(kernel->apply(Tensor::zeros({0, 9}, kGpu), {}).shape(), (Shape{0, 20}));
    EXPECT_TRUE(near(kernel->apply(Tensor::zeros({9}, kGpu), {}), bias));
    EXPECT_MENTIONS(fault_of([&] { kernel->apply(Tensor::zeros({9}), {}); }), "given f32 on cpu");
  }
}

}  // namespace
}  // namespace shflbw::test
