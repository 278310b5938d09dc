#include <cmath>

#include <gtest/gtest.h>

#include <shflbw/tasks/selftest/selftest.h>

#include "program.h"

namespace shflbw::test {
namespace {

TEST(Selftest, PassesOnTheCpu) {
  const Outcome outcome = run_shflbw({"selftest", "--json"});
  ASSERT_EQ(outcome.status, 0) << outcome.out << outcome.err;
  EXPECT_EQ(outcome.json()["device"].text(), "cpu");
  EXPECT_GT(outcome.json()["passed"].integer(), 25);
}

TEST(Selftest, ACheckKeepsItsWorstCaseAndFailsOnNanOrAnException) {
  const Tensor one = Tensor::from<float>({1});
  const auto error_of = [&](float value) {
    return [=] { return selftest::worst_error({Tensor::from<float>({value})}, {one}); };
  };
  selftest::Checks checks;
  checks.run("close", 0.1, "", error_of(1.05F));
  checks.run("far", 0.1, "first", error_of(1.5F));
  checks.run("far", 0.1, "second", error_of(1));
  checks.run("nan", 0.1, "", error_of(NAN));
  checks.run("throws", 0.1, "", []() -> double { throw std::runtime_error("broken"); });
  ASSERT_EQ(checks.all().size(), 4);
  for (const selftest::Check& check : checks.all()) {
    EXPECT_EQ(check.passed(), check.name == "close") << check.name;
  }
  EXPECT_EQ(checks.all()[1].detail, "first");
  EXPECT_EQ(checks.all()[3].detail, "broken");
}

}  // namespace
}  // namespace shflbw::test
