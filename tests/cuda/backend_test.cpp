#include <cmath>

#include <shflbw/core/device_probe.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/attention.h>
#include <shflbw/core/ops/convolution.h>
#include <shflbw/core/ops/indexing.h>
#include <shflbw/core/ops/linear.h>
#include <shflbw/core/ops/loss.h>
#include <shflbw/kernels/cuda/runtime.h>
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
  for (int i = 0; i < 40; ++i) {
    host.data()[0] = static_cast<float>(i);
    uploads.push_back(host.to(kGpu));
  }
  EXPECT_EQ(counters().host_waits, 0);
  for (int i = 0; i < 40; ++i) EXPECT_EQ(uploads[i].item(), i);
  // Each takes three buffers. The second round finds some that are free again.
  for (int round = 0; round < 2; ++round) {
    const Tensor first = Random(round).uniform_tensor({(9 << 20) / 4 + 1}, -1, 1);
    const Tensor second = Random(round + 2).uniform_tensor(first.shape(), -1, 1);
    const Tensor uploaded = first.to(kGpu);
    EXPECT_TRUE(identical(second.to(kGpu), second));
    EXPECT_TRUE(identical(uploaded, first));
  }
}

TEST_F(CudaBackend, GivesUpIdleMemoryBeforeItRunsOut) {
  emulator::settings().memory_bytes = 64 << 20;
  Tensor::empty({40 << 20}, kGpu, DType::kU8);
  const Tensor smaller = Tensor::empty({25 << 20}, kGpu, DType::kU8);
  EXPECT_THROW(Tensor::empty({40 << 20}, kGpu, DType::kU8), std::bad_alloc);
}

TEST_F(CudaBackend, LargeBatchesOfChangingSizeCauseNoWait) {
  backend(kGpu).synchronize();
  counters() = {};
  // No block fits the next, and together they are far more than the most that is in use.
  for (const int64_t megabytes : {40, 48, 56, 64, 72})
    Tensor::zeros({megabytes << 20}, kGpu, DType::kU8);
  EXPECT_EQ(counters().host_waits, 0);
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
  emulator::settings().multiprocessors = 2;
  const SparseMatrix weight = random_sparse(64, 100, 32, 0.5);
  const auto kernel = backend(kGpu).pack_sparse(weight, {});
  const Tensor input = Random(1).normal_tensor({300, 100}).to(kGpu);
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

TEST_F(CudaBackend, ASplitProductIsTheSameWhicheverBlockComesLast) {
  using enum emulator::Order;
  const SparseMatrix weight = random_sparse(64, 600, 32, 0.5);
  const Tensor input = Random(1).normal_tensor({20, 600});
  const auto kernel = backend(kGpu).pack_sparse(weight, {});
  const Tensor first = kernel->apply(input.to(kGpu), {}).to(Device::kCpu);
  EXPECT_MENTIONS(kernel->description(), "x64 split");
  EXPECT_TRUE(near(first, linear(input, weight.to_dense()).value(), 2e-3));
  for (const emulator::Order order : {kForward, kBackward}) {
    emulator::settings().order = order;
    EXPECT_TRUE(identical(kernel->apply(input.to(kGpu), {}), first));
  }
}

TEST_F(CudaBackend, ADenseLayerIsOneOperation) {
  const Tensor weight = Random(1).normal_tensor({24, 24}, 0.2F);
  const Tensor bias = Random(2).normal_tensor({24});
  const Tensor images = Random(3).normal_tensor({2, 3, 3, 24});
  for (const PackSpec& spec : {PackSpec{bias}, PackSpec{bias, ConvGeometry{}}}) {
    const auto kernel = backend(kGpu).pack_dense(weight, spec);
    const Tensor input = to_input_layout(kernel->input_layout(), images.to(kGpu));
    for (const Activation activation : {Activation::kRelu, Activation::kNone}) {
      for (const bool adds : {false, true}) {
        const Epilogue epilogue{activation, adds ? input : Tensor(), true};
        kernel->apply(input, epilogue);
        counters() = {};
        const Tensor output = kernel->apply(input, epilogue);
        EXPECT_EQ(counters().operations, 1) << kernel->description();
        // The algorithm that failed in the first call is not tried again.
        EXPECT_EQ(counters().cudnn_failed_calls, 0);
        const auto on_cpu = backend(Device::kCpu).pack_dense(weight, spec);
        EXPECT_TRUE(
            near(output, on_cpu->apply(images, {activation, adds ? images : Tensor()}), 4e-3));
      }
    }
  }
}

TEST_F(CudaBackend, TakesTheNextAlgorithmWhenOneFailsToRun) {
  const Tensor images = Random(1).normal_tensor({1, 5, 7, 2});
  const Tensor filters = Random(2).normal_tensor({3, 2, 3, 3});
  const ConvGeometry window{3, 3, 1, 1};
  EXPECT_TRUE(near(conv2d(images.to(kGpu), filters.to(kGpu), window).value(),
                   conv2d(images, filters, window).value(), 5e-3));
  EXPECT_EQ(counters().cudnn_failed_calls, 1);
}

TEST_F(CudaBackend, TrainingAttendsWithOneProductForAllHeads) {
  for (const int64_t keys : {4, 5}) {
    const Tensor queries = Random(1).normal_tensor({2, 3, 64});
    const Tensor memory = Random(2).normal_tensor({2, keys, 64});
    const Tensor on_gpu[] = {queries.to(kGpu), memory.to(kGpu)};
    counters() = {};
    const Tensor scores = attention_scores(on_gpu[0], on_gpu[1], 16).value();
    // The upload of the addresses, and the product.
    EXPECT_EQ(counters().operations, 2);
    EXPECT_TRUE(near(scores, attention_scores(queries, memory, 16).value(), 5e-3));
  }
}

TEST_F(CudaBackend, AnEmbeddingsGradientFillsTheGpu) {
  constexpr int64_t kTokens = 600;
  Random random(1);
  std::vector<int32_t> ids(kTokens);
  for (int32_t& id : ids) id = static_cast<int32_t>(random.below(1 + random.below(90)));
  const Tensor grad = random.normal_tensor({kTokens, 70});
  const auto gradient_on = [&](Device device) {
    const Variable table = Variable::leaf(Tensor::zeros({100, 70}, device));
    const Variable loss = dot(embedding(table, Tensor::from(ids).to(device), 2), grad.to(device));
    loss.backward();
    return table.grad();
  };
  EXPECT_TRUE(identical(gradient_on(kGpu), gradient_on(Device::kCpu)));
  // A thread for each token and column, two tokens to a block.
  EXPECT_EQ(counters().most_blocks, kTokens / 2);
}

TEST_F(CudaBackend, ThePoolKeepsItsEntriesWhenItGrows) {
  const Layout layout = backend(kGpu).pack_sparse(random_sparse(16, 16, 16, 1), {})->input_layout();
  KeyValuePool on_cpu;
  KeyValuePool on_gpu;
  std::vector<int32_t> slots;
  for (int32_t step = 0; step < 40; ++step) {
    slots.push_back(step);
    const Tensor seen = Tensor::from(slots, {1, step + 1});
    const Tensor x = Random(step).normal_tensor({1, 1, 16}, 0.5F);
    const Tensor packed = to_input_layout(layout, x.to(kGpu));
    ASSERT_TRUE(near(on_gpu.append_and_attend(packed, packed, packed, seen.to(kGpu), 2),
                     on_cpu.append_and_attend(x, x, x, seen, 2), 4e-3));
  }
}

TEST_F(CudaBackend, LayersHandOnTheirLayoutsWithoutConversion) {
  const SparseMatrix weight = random_sparse(24, int64_t{24} * 9, 16, 0.5);
  const PackSpec spec{.convolution = ConvGeometry{3, 3, 1, 1}};
  const Tensor filters = weight.to_dense().reshape({24, 24, 3, 3});
  const Tensor images = Random(1).normal_tensor({7, 3, 2, 24});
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
