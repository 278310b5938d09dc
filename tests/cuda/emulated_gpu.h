#pragma once

#include <functional>
#include <string>

#include <gtest/gtest.h>

#include <shflbw/core/backend.h>
#include <shflbw/core/gpu_precision.h>
#include <shflbw/core/random.h>
#include <shflbw/core/sparse/sparse_matrix.h>

#include "emulator/emulator.h"

namespace shflbw::test {

inline constexpr Device kGpu = Device::kCuda;

/// Leaves the emulator idle and with its default settings.
class EmulatedGpu : public ::testing::Test {
 protected:
  EmulatedGpu() { emulator::counters() = {}; }
  ~EmulatedGpu() override {
    EXPECT_EQ(fault_of([] {}), "");
    emulator::settings() = {};
    gpu_precision() = {};
  }

  /// What `work`, or the work that it queues, fails with; empty if all goes well.
  static std::string fault_of(const std::function<void()>& work) {
    try {
      work();
      backend(kGpu).synchronize();
    } catch (const std::exception& error) {
      return error.what();
    }
    return "";
  }
};

/// Shuffled rows, and groups that keep from 3/4 to 5/4 of `density`, as those of a pruned model do.
inline SparseMatrix random_sparse(int64_t rows, int64_t columns, int64_t vector, double density) {
  Random random(7);
  Mask mask{Pattern::kShflBw, rows, columns, vector, natural_row_order(rows, 1)};
  random.shuffle(mask.row_order);
  mask.row_order.resize(mask.groups() * vector, -1);
  for (int64_t group = 0; group < mask.groups(); ++group) {
    const double share = density * random.uniform(0.75, 1.25);
    for (int64_t i = 0; i < columns; ++i) mask.keep.push_back(random.uniform() < share);
  }
  return SparseMatrix::pack(random.uniform_tensor({rows, columns}, -0.1, 0.1), mask);
}

}  // namespace shflbw::test

#define EXPECT_MENTIONS(text, part) EXPECT_PRED_FORMAT2(::testing::IsSubstring, part, text)
