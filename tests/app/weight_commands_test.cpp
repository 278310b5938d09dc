// prune, export and inspect, and the promises of docs/file-format.md.

#include <cmath>
#include <cstdlib>

#include <gmock/gmock.h>

#include <shflbw/core/io/weight_file.h>
#include <shflbw/core/random.h>

#include "program.h"
#include "support/compare.h"

namespace shflbw {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;

class WeightCommands : public ::testing::Test {
 protected:
  WeightCommands() {
    Random random(1);
    for (const auto& [name, shape] : std::map<std::string, Shape>{{"layers.2.weight", {64, 256}},
                                                                  {"layers.10.weight", {100, 70}},
                                                                  {"stem.weight", {64, 3, 7, 7}},
                                                                  {"stem.bias", {64}},
                                                                  {"a\"b", {2, 3, 4}}}) {
      std::vector<float> values(element_count(shape));
      for (float& value : values) value = static_cast<float>(random.below(200)) - 99.5F;
      weights[name] = Tensor::from(values, shape);
    }
    write_safetensors(in_path, {weights});
  }

  test::Outcome prune(test::Arguments options) {
    options.insert(options.begin(), {"prune", in_path, "-o", out_path});
    return test::run_shflbw(options);
  }

  std::vector<std::string> pruned_names(const test::Arguments& options) {
    const test::Outcome outcome = prune(options);
    EXPECT_EQ(outcome.status, 0) << outcome.err;
    std::vector<std::string> names;
    for (const auto& [name, mask] : read_weight_file(out_path).masks) names.push_back(name);
    return names;
  }

  test::TempDir folder;
  std::string in_path = folder / "in.safetensors";
  std::string out_path = folder / "out.safetensors";
  TensorMap weights;
};

TEST_F(WeightCommands, DenseOutputHoldsZerosAndIsOtherwiseUnchanged) {
  for (const char* pattern : {"shfl-bw", "vector", "block", "unstructured", "2:4"}) {
    SCOPED_TRACE(pattern);
    ASSERT_EQ(
        prune({"--sparsity", "50%", "--vector", "8", "--pattern", pattern, "--format", "dense"})
            .status,
        0);
    const TensorMap pruned = read_safetensors(out_path).tensors;
    ASSERT_EQ(pruned.size(), weights.size());
    for (const auto& [name, weight] : weights) {
      ASSERT_EQ(pruned.at(name).shape(), weight.shape());
      double zeros = 0;
      for (int64_t at = 0; at < weight.size(); ++at) {
        const float value = pruned.at(name).data()[at];
        zeros += value == 0;
        ASSERT_TRUE(value == 0 || value == weight.data()[at]);
      }
      EXPECT_NEAR(zeros / static_cast<double>(weight.size()), weight.rank() % 2 == 0 ? 0.5 : 0,
                  0.02);
    }
  }
}

TEST_F(WeightCommands, GlobsChooseTheLayers) {
  using Names = std::vector<std::string>;
  EXPECT_EQ(pruned_names({"--sparsity", "0.5", "--exclude", "layers.*"}), Names{"stem.weight"});
  EXPECT_EQ(pruned_names({"--sparsity", "0.5", "--include", "layers", "--exclude", "layers.10"}),
            Names{"layers.2.weight"});
  EXPECT_EQ(pruned_names({"--sparsity", "0"}), Names{});
  EXPECT_THAT(prune({"--sparsity", "0.5", "--include", "stme.weight"}).err,
              HasSubstr("stem.weight"));
}

TEST_F(WeightCommands, BadRequestsWriteNothing) {
  for (const char* sparsity : {"1", "85", "-0.1", "nan", "0,8"}) {
    EXPECT_EQ(prune({"--sparsity", sparsity}).status, 2) << sparsity;
  }
  EXPECT_THAT(prune({"--sparsity", "85"}).err, HasSubstr("0.85"));
  EXPECT_EQ(prune({"--sparsity", "0.5", "--vector", "0"}).status, 2);
  EXPECT_EQ(prune({"--sparsity", "0.5", "--exclude", "*"}).status, 2);
  EXPECT_THAT(test::run_shflbw({"prune", in_path, "-o", in_path, "--sparsity", "0.5"}).err,
              HasSubstr("would replace the input"));
  weights.at("stem.weight").data()[5] = NAN;
  write_safetensors(in_path, {weights});
  EXPECT_THAT(prune({"--sparsity", "0.5"}).err, HasSubstr("'stem.weight'"));
  EXPECT_FALSE(std::filesystem::exists(out_path));
}

TEST_F(WeightCommands, InspectCountsSparsityAndBytes) {
  EXPECT_THAT(prune({"--sparsity", "0.8"}).out, HasSubstr("80.0% asked"));
  const JsonValue report = test::run_shflbw({"inspect", out_path, "--json"}).json();
  const std::vector<JsonValue> layers = report["layers"].items();
  ASSERT_EQ(layers.size(), 4);
  EXPECT_EQ(layers[0]["name"].text(), "a\"b");
  EXPECT_EQ(layers[0]["pattern"].text(), "dense");
  EXPECT_EQ(layers[1]["name"].text(), "layers.2.weight");
  EXPECT_EQ(layers[1]["shape"].integers(), (Shape{64, 256}));
  EXPECT_EQ(layers[1]["pattern"].text(), "shfl-bw");
  EXPECT_NEAR(layers[1]["sparsity"].number(), 0.8, 0.005);
  EXPECT_LE(layers[1]["bytes"].number(), 0.22 * 64 * 256 * 4);
  int64_t stored = 0;
  for (const auto& [name, tensor] : read_safetensors(out_path).tensors) stored += tensor.bytes();
  EXPECT_EQ(report["bytes"].integer(), stored);
}

TEST_F(WeightCommands, ExportDropsTrainingStateAndConvertsTheType) {
  WeightFile checkpoint{.tensors = weights};
  checkpoint.tensors["training.moment"] = weights.at("stem.weight");
  write_weight_file(in_path, checkpoint);
  EXPECT_EQ(test::run_shflbw({"inspect", in_path, "--json"}).json()["kind"].text(), "checkpoint");
  ASSERT_EQ(test::run_shflbw({"export", in_path, "-o", out_path, "--dtype", "f16"}).status, 0);
  const TensorMap exported = read_safetensors(out_path).tensors;
  EXPECT_EQ(exported.size(), weights.size());
  EXPECT_TRUE(test::identical(exported.at("stem.bias"), weights.at("stem.bias").cast(DType::kF16)));
}

TEST_F(WeightCommands, EveryCommandNamesADamagedFile) {
  const std::string whole = test::file_bytes(in_path);
  const std::string bad = folder.write("bad.pt", whole.substr(0, whole.size() - 1));
  for (const test::Arguments& command :
       std::vector<test::Arguments>{{"inspect", bad},
                                    {"export", bad, "-o", out_path},
                                    {"import", bad, "-o", out_path},
                                    {"prune", bad, "-o", out_path, "--sparsity", "0.5"},
                                    {"translate", bad}}) {
    const test::Outcome outcome = test::run_shflbw(command);
    EXPECT_EQ(outcome.status, 2) << command[0];
    EXPECT_THAT(outcome.err, AllOf(HasSubstr(bad), HasSubstr("cut short")));
  }
}

/// Debian's NumPy belongs to /usr/bin/python3, which need not come first on the path.
std::string python_with_numpy() {
  for (const std::string python : {"python3", "/usr/bin/python3"}) {
    if (std::system((python + " -c 'import numpy' 2>/dev/null").c_str()) == 0) return python;
  }
  return {};
}

TEST_F(WeightCommands, TheDocumentedNumPyReaderGivesTheDenseWeights) {
  const std::string python = python_with_numpy();
  if (python.empty()) GTEST_SKIP() << "there is no python3 with NumPy";
  const std::string page = test::file_bytes("docs/file-format.md");
  const size_t begin = page.find("import json");
  const std::string reader = page.substr(begin, page.find("```", begin) - begin);
  const std::string script = folder.write("read.py", reader + R"(
import sys
for name, tensor in read_shflbw(sys.argv[1]).items():
    tensor.astype("<f4").tofile(sys.argv[1] + name)
)");
  for (const char* dtype : {"f32", "f16", "bf16", "int8"}) {
    ASSERT_EQ(prune({"--sparsity", "0.8", "--dtype", dtype}).status, 0);
    ASSERT_EQ(std::system((python + " '" + script + "' '" + out_path + "'").c_str()), 0);
    for (const auto& [name, tensor] : read_weight_file(out_path).tensors) {
      const Tensor expected = tensor.cast(DType::kF32);
      EXPECT_TRUE(test::file_bytes(out_path + name) ==
                  std::string(static_cast<const char*>(expected.raw()), expected.bytes()))
          << name << ' ' << dtype;
    }
  }
}

// These files stand for those that users already have: never regenerate them.
TEST(FormatVersion1, StillLoadsAndRuns) {
  const test::Outcome translated =
      test::run_shflbw({"translate", test::fixture("version1/marian.safetensors")}, "one dog\n");
  EXPECT_EQ(translated.out, "eins Hund\n") << translated.err;
  const test::Outcome classified =
      test::run_shflbw({"classify", test::fixture("version1/resnet.safetensors"),
                        test::fixture("images/wide.png"), "--json"});
  const JsonValue likeliest = classified.json()["images"].items().at(0)["classes"].items().at(0);
  EXPECT_EQ(likeliest["label"].integer(), 1);
  EXPECT_NEAR(likeliest["probability"].number(), 0.28205, 1e-4);
}

}  // namespace
}  // namespace shflbw
