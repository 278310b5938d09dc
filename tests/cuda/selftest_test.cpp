// The command that confirms the back end on a real GPU, on each emulated architecture.

#include <set>

#include "app/program.h"
#include "emulated_gpu.h"

namespace shflbw::test {
namespace {

using emulator::Order;

class CudaSelftest : public EmulatedGpu {
 protected:
  /// Returns the names of the checks, all of which must pass.
  static std::set<std::string> pass(const std::string& part, int architecture, Order order,
                                    int seed = 1) {
    emulator::settings().architecture = architecture;
    emulator::settings().order = order;
    const Outcome outcome = run_shflbw(
        {"selftest", "--device", "cuda", "--only", part, "--seed", std::to_string(seed), "--json"});
    EXPECT_EQ(outcome.status, 0) << outcome.err;
    EXPECT_GT(emulator::counters().launches, 0);
    std::set<std::string> names;
    const JsonValue result = outcome.json();
    for (const JsonValue& check : result["checks"].items()) {
      EXPECT_TRUE(check["passed"].boolean())
          << check["name"].text() << ", " << check["worst_case"].text();
      names.insert(check["name"].text());
    }
    return names;
  }

  static void expect_every_tile(const std::set<std::string>& names, const std::string& path) {
    for (const int rows : {16, 32, 64, 128}) {
      for (const int columns : {64, 128, 256}) {
        const std::string name = fmt::format("sparse {} {}x{}", path, rows, columns);
        EXPECT_EQ(names.contains(name), rows * columns < 128 * 256) << name;
      }
      EXPECT_TRUE(names.contains(fmt::format("sparse {} {}x64 split", path, rows)));
    }
  }
};

TEST_F(CudaSelftest, OpsInEveryThreadOrder) {
  for (const Order order : {Order::kForward, Order::kBackward, Order::kShuffled}) {
    pass("ops", 80, order);
  }
}

TEST_F(CudaSelftest, TrainingProducts) {
  const auto names = pass("products", 80, Order::kShuffled);
  EXPECT_TRUE(names.contains("convolution bf16"));
  EXPECT_TRUE(names.contains("attention tf32"));
  EXPECT_FALSE(pass("products", 75, Order::kShuffled).contains("convolution bf16"));
}

TEST_F(CudaSelftest, KernelsOfAmpere) {
  // Of all that run this path, sm_86 has the least shared memory, and so tiles of 2, 3 and 4
  // stages.
  const auto names = pass("kernels", 86, Order::kShuffled);
  expect_every_tile(names, "m16n8k16 f16");
  expect_every_tile(names, "m16n8k16 bf16");
  EXPECT_GT(emulator::counters().cudnn_fused_calls, 0);
}

TEST_F(CudaSelftest, KernelsOfTuring) {
  const auto names = pass("kernels", 75, Order::kBackward, 2);
  expect_every_tile(names, "m16n8k8 f16");
  expect_every_tile(names, "wmma f16");
}

TEST_F(CudaSelftest, KernelsOfVolta) {
  emulator::settings().libraries_fuse = false;
  expect_every_tile(pass("kernels", 70, Order::kForward, 3), "wmma f16");
}

TEST_F(CudaSelftest, Models) {
  EXPECT_EQ(pass("models", 90, Order::kShuffled).size(), 9);
  EXPECT_GT(emulator::counters().multiply_adds, 0);
}

TEST_F(CudaSelftest, StillReportsWhenTheGpuFailsBetweenChecks) {
  emulator::settings().memory_bytes = 0;
  // This also empties the cache of blocks.
  EXPECT_THROW(Tensor::empty({1 << 30}, Device::kCuda), std::bad_alloc);
  const Outcome outcome = run_shflbw({"selftest", "--device", "cuda", "--only", "kernels"});
  EXPECT_EQ(outcome.status, 1);
  EXPECT_MENTIONS(outcome.out, "the rest of kernels");
}

TEST_F(CudaSelftest, FailsOnAWrongLaneMap) {
  emulator::settings().swaps_ldmatrix_registers = true;
  const Outcome outcome = run_shflbw({"selftest", "--device", "cuda", "--only", "models"});
  EXPECT_EQ(outcome.status, 1);
  EXPECT_MENTIONS(outcome.out, "6 passed, 3 failed");
}

}  // namespace
}  // namespace shflbw::test
