#include <bit>
#include <cmath>

#include <Eigen/Core>
#include <gtest/gtest.h>

#include <shflbw/kernels/dtype.h>
#include <shflbw/kernels/layout.h>

namespace shflbw {
namespace {

/// Every 16-bit value, and the floats at, below and above each halfway point.
template <class Narrow>
void expect_as_eigen(DType type, uint32_t halfway) {
  const auto same = [](float a, float b) {
    return std::isnan(a) ? std::isnan(b) : std::bit_cast<uint32_t>(a) == std::bit_cast<uint32_t>(b);
  };
  for (uint32_t pattern = 0; pattern <= UINT16_MAX; ++pattern) {
    auto bits = static_cast<uint16_t>(pattern);
    float wide = 0;
    convert_floats(&bits, type, &wide, DType::kF32, 1);
    ASSERT_TRUE(same(wide, static_cast<float>(Eigen::numext::bit_cast<Narrow>(bits)))) << pattern;
    const auto exact = std::bit_cast<uint32_t>(wide);
    for (const uint32_t near :
         {exact, exact + halfway - 1, exact + halfway, exact + halfway + 1, pattern << 16}) {
      const auto value = std::bit_cast<float>(near);
      convert_floats(&value, DType::kF32, &bits, type, 1);
      ASSERT_TRUE(same(static_cast<float>(Eigen::numext::bit_cast<Narrow>(bits)),
                       static_cast<float>(Narrow(value))))
          << near;
    }
  }
}

TEST(DType, SixteenBitFloatsConvertAsInEigen) {
  expect_as_eigen<Eigen::half>(DType::kF16, 1U << 12);
  expect_as_eigen<Eigen::bfloat16>(DType::kBF16, 1U << 15);
}

TEST(Layout, SurvivesBeingKeptInAnInt) {
  const Layout bytes{Layout::Order::kPanels, DType::kU8, 64};
  const int number = bytes;
  EXPECT_TRUE(Layout::numbered(number) == bytes);
  EXPECT_TRUE(Layout{} == 0 && bytes != 0);
}

}  // namespace
}  // namespace shflbw
