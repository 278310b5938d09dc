#include "support/compare.h"

#include <algorithm>
#include <cmath>
#include <cstring>

namespace shflbw::test {
namespace {

::testing::AssertionResult same_kind(const Tensor& actual, const Tensor& expected) {
  if (!actual.defined() || !expected.defined()) {
    return ::testing::AssertionFailure() << "a tensor is undefined";
  }
  if (actual.shape() != expected.shape() || actual.dtype() != expected.dtype()) {
    return ::testing::AssertionFailure()
           << "found " << to_string(actual.dtype()) << to_string(actual.shape()) << ", expected "
           << to_string(expected.dtype()) << to_string(expected.shape());
  }
  return ::testing::AssertionSuccess();
}

}  // namespace

::testing::AssertionResult near(const Tensor& actual, const Tensor& expected, double tolerance) {
  if (auto result = same_kind(actual, expected); !result) return result;
  const std::vector<float> found = actual.to_vector();
  const std::vector<float> wanted = expected.to_vector();
  double largest = 1;
  for (const float value : wanted) largest = std::max<double>(largest, std::abs(value));
  for (size_t i = 0; i < found.size(); ++i) {
    if (!(std::abs(found[i] - wanted[i]) <= tolerance * largest) || !std::isfinite(wanted[i])) {
      return ::testing::AssertionFailure() << "entry " << i << " of " << to_string(actual.shape())
                                           << " is " << found[i] << ", expected " << wanted[i];
    }
  }
  return ::testing::AssertionSuccess();
}

::testing::AssertionResult identical(const Tensor& actual, const Tensor& expected) {
  if (auto result = same_kind(actual, expected); !result) return result;
  const Tensor found = actual.plain().to(Device::kCpu);
  const Tensor wanted = expected.plain().to(Device::kCpu);
  if (std::memcmp(found.raw(), wanted.raw(), found.bytes()) != 0) {
    return ::testing::AssertionFailure() << "the bytes differ";
  }
  return ::testing::AssertionSuccess();
}

}  // namespace shflbw::test
