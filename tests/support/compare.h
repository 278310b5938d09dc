#pragma once

#include <gtest/gtest.h>

#include <shflbw/core/tensor.h>

namespace shflbw::test {

/// Passes if the shapes agree and no entry differs by more than `tolerance` times the largest
/// expected magnitude (or times 1, if that is larger). Fails on NaN.
::testing::AssertionResult near(const Tensor& actual, const Tensor& expected,
                                double tolerance = 1e-5);

/// Passes if shapes, types and bytes are equal.
::testing::AssertionResult identical(const Tensor& actual, const Tensor& expected);

}  // namespace shflbw::test
