#include <gtest/gtest.h>

#include <shflbw/core/sparse/auto_kernel.h>

namespace shflbw {
namespace {

/// What the kernels of a test have done. No real time passes.
struct Tally {
  int calls = 0;
  double seconds = 0;
};

/// Answers with its mark, and claims to be slow on one side of four rows.
class MarkedKernel final : public PackedKernel {
 public:
  MarkedKernel(std::string name, float mark, bool is_slow_on_few, Tally& tally)
      : name_(std::move(name)), mark_(mark), is_slow_on_few_(is_slow_on_few), tally_(tally) {}

  Tensor apply(const Tensor& input, const Epilogue& /*epilogue*/) override {
    ++tally_.calls;
    tally_.seconds += (input.rows() <= 4) == is_slow_on_few_ ? 2 : 1;
    return Tensor::from(std::vector{mark_});
  }
  std::string description() const override { return name_; }

 private:
  std::string name_;
  float mark_;
  bool is_slow_on_few_;
  Tally& tally_;
};

TEST(AutoKernel, KeepsToTheFasterKernelOfEachSizeAndSaysWhich) {
  Tally tally;
  const auto timer = [&](Device /*device*/, const std::function<void()>& work) {
    tally.seconds = 0;
    work();
    return tally.seconds;
  };
  const auto kernel =
      make_auto_kernel(Device::kCpu, std::make_unique<MarkedKernel>("sparse", 1, true, tally),
                       std::make_unique<MarkedKernel>("dense", 2, false, tally), timer);
  const auto answer = [&](int64_t rows) {
    return kernel->apply(Tensor::zeros({rows, 3}), {}).item();
  };
  EXPECT_EQ(kernel->description(), "auto");
  EXPECT_EQ(answer(1), 2);
  EXPECT_EQ(answer(4), 2);
  EXPECT_EQ(answer(40), 1);
  EXPECT_EQ(kernel->description(), "auto: dense for 1-4 rows, sparse for 33-64 rows");

  tally.calls = 0;
  EXPECT_EQ(answer(64), 1);
  EXPECT_EQ(tally.calls, 1);
}

}  // namespace
}  // namespace shflbw
