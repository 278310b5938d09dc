#pragma once

#include <algorithm>
#include <string>

#include <gtest/gtest.h>

#include <shflbw/core/random.h>
#include <shflbw/kernels/cpu/isa.h>

namespace shflbw::test {

/// Runs a test on one instruction set. The test may change the thread count.
class EachIsa : public ::testing::TestWithParam<cpu::Isa> {
 public:
  static auto all() {
    return ::testing::Values(cpu::Isa::kPortable, cpu::Isa::kAvx2, cpu::Isa::kAvx512);
  }
  static std::string name(const ::testing::TestParamInfo<cpu::Isa>& test) {
    return std::string(to_string(test.param));
  }

 protected:
  void SetUp() override {
    if (std::ranges::count(cpu::supported_isas(), GetParam()) == 0) {
      GTEST_SKIP() << "this processor does not run " << to_string(GetParam());
    }
    cpu::set_isa(GetParam());
  }
  void TearDown() override {
    cpu::set_isa(isa_before_);
    set_thread_count(threads_before_);
  }

  Random cases{7};

 private:
  cpu::Isa isa_before_ = cpu::active_isa();
  int threads_before_ = thread_count();
};

}  // namespace shflbw::test
