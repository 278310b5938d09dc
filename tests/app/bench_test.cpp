#include <cmath>

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <shflbw/tasks/speed/cases.h>

#include "program.h"

namespace shflbw {
namespace {

using ::testing::HasSubstr;

constexpr const char* kPrunedResNet = "tests/fixtures/version1/resnet.safetensors";

TEST(Bench, ReportsEachShapeAndTheGeometricMean) {
  const test::Outcome outcome =
      test::run_shflbw({"bench", "--shape", "64,3,40", "100,50,70", "--sparsity", "80%", "--vector",
                        "16", "--seconds", "0", "--threads", "1", "--json"});
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  const JsonValue report = outcome.json();
  const auto rows = report["rows"].items();
  ASSERT_EQ(rows.size(), 2);
  EXPECT_EQ(rows[1]["name"].text(), "100,50,70");
  EXPECT_NEAR(rows[0]["sparsity"].number(), 0.8, 1e-9);
  double product = 1;
  for (const JsonValue& row : rows) {
    EXPECT_NEAR(row["speedup"].number(), row["dense_ms"].number() / row["sparse_ms"].number(),
                1e-6);
    product *= row["speedup"].number();
  }
  EXPECT_NEAR(report["geomean"].number(), std::sqrt(product), 1e-6);
}

TEST(Bench, RunsASuiteAndNamesItsCap) {
  const test::Outcome outcome = test::run_shflbw(
      {"bench", "--suite", "resnet50", "--batch-size", "1", "--seconds", "0", "--threads", "1"});
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  EXPECT_THAT(outcome.out, HasSubstr("7x7 512>512 3x3 s2"));
  EXPECT_THAT(outcome.out, HasSubstr("at batch 1"));
}

TEST(Bench, AccountsForEveryLayerOfAModel) {
  const test::Outcome outcome = test::run_shflbw({"bench", kPrunedResNet, "--weights", "f16",
                                                  "--batch-size", "2", "--seconds", "0", "--json"});
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  const JsonValue report = outcome.json();
  ASSERT_FALSE(report["rows"].items().empty());
  double sum = 0;
  for (const JsonValue& row : report["rows"].items()) {
    EXPECT_THAT(row["kernel"].text(), HasSubstr("f16"));
    sum += row["sparse_ms"].number();
  }
  EXPECT_NEAR(report["layers"]["sparse_ms"].number(), sum, 1e-6);
  const auto dense = report["dense_rows"].items();
  EXPECT_EQ(dense.front()["name"].text(), "conv1.weight");
  EXPECT_EQ(dense.back()["name"].text(), "fc.weight");
  EXPECT_GT(report["between"]["sparse_ms"].number(), 0);
}

TEST(Kernels, AutoLogsWhatItChose) {
  const test::Outcome outcome = test::run_shflbw(
      {"classify", kPrunedResNet, "tests/fixtures/images/tall.png", "--kernels", "auto"});
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  EXPECT_THAT(outcome.err, ::testing::ContainsRegex("weight  auto: (sparse|dense) .* rows"));
}

TEST(Bench, SuitesHoldEachShapeOnce) {
  EXPECT_EQ(resnet50_suite(1).size(), 22);
  EXPECT_EQ(transformer_suite(1056).size(), 7);
  EXPECT_EQ(gnmt_suite(32000).size(), 16);
  const std::vector<BenchCase> capped = transformer_suite(8);
  ASSERT_EQ(capped.size(), 4);
  EXPECT_EQ(capped.back().name, "33712,8,1024");
}

TEST(Bench, RefusesBadUsageAndSaysWhy) {
  const std::vector<std::pair<test::Arguments, std::string>> faults = {
      {{"bench"}, "one of a MODEL"},
      {{"bench", "--suite", "gnmt", "--shape", "1,1,1"}, "one of a MODEL"},
      {{"bench", "--shape", "64x3x40"}, "M,N,K"},
      {{"bench", "--shape", "64,0,40"}, "M,N,K"},
      {{"bench", "--shape", "64,3,40,"}, "M,N,K"},
      {{"bench", "--shape", "1e9,1e9,1e9"}, "too large"},
      {{"bench", "--shape", "64,3,40", "--sparsity", "85"}, "0.85"},
      {{"bench", "model.safetensors", "--sparsity", "0.5"}, "its own masks"},
      {{"bench", "absent.safetensors"}, "absent.safetensors"}};
  for (const auto& [arguments, message] : faults) {
    const test::Outcome outcome = test::run_shflbw(arguments);
    EXPECT_EQ(outcome.status, 2) << message;
    EXPECT_THAT(outcome.err, HasSubstr(message));
  }
}

}  // namespace
}  // namespace shflbw
