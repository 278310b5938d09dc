#include <chrono>
#include <thread>

#include <gtest/gtest.h>

#include <shflbw/core/sparse/auto_kernel.h>

namespace shflbw {
namespace {

/// Answers with its mark, after a pause on one side of four rows.
class PausingKernel final : public PackedKernel {
 public:
  PausingKernel(std::string name, float mark, bool is_slow_on_few, int* calls)
      : name_(std::move(name)), mark_(mark), is_slow_on_few_(is_slow_on_few), calls_(calls) {}

  Tensor apply(const Tensor& input, const Epilogue& /*epilogue*/) override {
    ++*calls_;
    if ((input.rows() <= 4) == is_slow_on_few_)
      std::this_thread::sleep_for(std::chrono::milliseconds(5));
    return Tensor::from(std::vector{mark_});
  }
  std::string description() const override { return name_; }

 private:
  std::string name_;
  float mark_;
  bool is_slow_on_few_;
  int* calls_;
};

TEST(AutoKernel, KeepsToTheFasterKernelOfEachSizeAndSaysWhich) {
  int calls = 0;
  const auto kernel =
      make_auto_kernel(Device::kCpu, std::make_unique<PausingKernel>("sparse", 1, true, &calls),
                       std::make_unique<PausingKernel>("dense", 2, false, &calls));
  const auto answer = [&](int64_t rows) {
    return kernel->apply(Tensor::zeros({rows, 3}), {}).item();
  };
  EXPECT_EQ(kernel->description(), "auto");
  EXPECT_EQ(answer(1), 2);
  EXPECT_EQ(answer(4), 2);
  EXPECT_EQ(answer(40), 1);
  EXPECT_EQ(kernel->description(), "auto: dense for 1-4 rows, sparse for 33-64 rows");

  calls = 0;
  EXPECT_EQ(answer(64), 1);
  EXPECT_EQ(calls, 1);
}

}  // namespace
}  // namespace shflbw
