#include <gmock/gmock.h>

#include <shflbw/core/io/stored_tunings.h>
#include <shflbw/core/io/weight_file.h>
#include <shflbw/tasks/image/image_model.h>
#include <shflbw/tasks/int8_tuning.h>

#include "support/compare.h"
#include "tiny_runs.h"
#include "translation_runs.h"

namespace shflbw {
namespace {

using ::testing::HasSubstr;

class Int8Images : public test::TinyRuns {
 protected:
  Int8Images() { summary("run"); }

  Tensor logits(const std::filesystem::path& file, const KernelTypes& types,
                const Tensor& batch) const {
    const std::unique_ptr<Model> loaded =
        load_packed_model(file, Device::kCpu, Kernels::kSparse, types);
    return dynamic_cast<ImageModel&>(*loaded).logits(batch);
  }
  Tensor pictures() const {
    const Preprocessing input =
        dynamic_cast<ImageModel&>(*load_model(model, Device::kCpu, Kernels::kDense))
            .config()
            .preprocessing;
    return Random(1).uniform_tensor({5, input.size.height, input.size.width, input.channels()}, -1,
                                    1);
  }
  /// A copy of `source` with other contents.
  std::string changed(const std::string& source,
                      const std::function<void(Safetensors&)>& change) const {
    Safetensors stored = read_safetensors(source);
    change(stored);
    write_safetensors(path("changed.safetensors"), stored);
    return path("changed.safetensors");
  }

  std::string model = path("run/model.safetensors");
  std::string small = path("small.safetensors");
};

TEST_F(Int8Images, ARunReportsInt8BesideF32AndStoresItsRangesInVersion1) {
  const JsonValue results = summary("both", {"evaluate.int8=true", "evaluate.speed=true"});
  EXPECT_NEAR(results["int8"]["sparse"].number(), results["sparse"].number(), 10);
  EXPECT_NEAR(results["int8"]["dense"].number(), results["dense"].number(), 10);
  EXPECT_GT(results["int8"]["speedup"]["sparse_ms"].number(), 0);
  EXPECT_THAT(bytes("both/report.html"), HasSubstr("whole model in int8"));
  const WeightFile file = read_weight_file(model);
  EXPECT_EQ(file.format_version, 1);
  EXPECT_THAT(file.metadata.at("int8.ranges"), HasSubstr("conv1.weight"));
  EXPECT_FALSE(summary("plain").has("int8"));
}

TEST_F(Int8Images, APictureGivesTheSameAloneAndInABatchWithRangesOrWithout) {
  const Tensor batch = pictures();
  const std::string without =
      changed(model, [](Safetensors& file) { file.metadata.erase("int8.ranges"); });
  for (const std::string& file : {model, without}) {
    const Tensor together = logits(file, {DType::kI8}, batch);
    EXPECT_TRUE(test::near(together, logits(file, {}, batch), 0.05));
    EXPECT_TRUE(
        test::identical(logits(file, {DType::kI8}, batch.slice(3, 4)), together.slice(3, 4)));
  }
  EXPECT_FALSE(
      test::identical(logits(model, {DType::kI8}, batch), logits(without, {DType::kI8}, batch)));
}

TEST_F(Int8Images, AnInt8FileIsNotRoundedAgain) {
  ASSERT_EQ(test::run_shflbw({"export", model, "-o", small, "--dtype", "int8"}).status, 0);
  EXPECT_GE(read_weight_file(small).format_version, 2);
  EXPECT_LT(std::filesystem::file_size(small), std::filesystem::file_size(model));
  EXPECT_THAT(test::run_shflbw({"inspect", small}).out, HasSubstr("int8"));
  const Tensor batch = pictures();
  EXPECT_TRUE(
      test::near(logits(small, {DType::kI8}, batch), logits(model, {DType::kI8}, batch), 2e-3));

  ASSERT_EQ(test::run_shflbw({"export", small, "-o", path("again.safetensors")}).status, 0);
  const WeightFile again = read_weight_file(path("again.safetensors"));
  EXPECT_FALSE(again.int8_names.empty());
  EXPECT_EQ(bytes("again.safetensors"), bytes("small.safetensors"));
  test::expect_failure(
      test::run_shflbw({"export", model, "-o", small, "--dtype", "int8", "--format", "dense"}), 2,
      "leave out --format dense");
}

TEST_F(Int8Images, OneTinyOrHugeChannelCostsNothingWithOrWithoutExamples) {
  const Tensor batch = pictures();
  const Tensor exact = logits(model, {}, batch);
  const std::string uneven = path("uneven.safetensors");
  for (const float factor : {1e-3F, 1e3F}) {
    // The same function, in which the weights that read two channels make up for their size.
    WeightFile file = read_weight_file(model);
    drop_tuning(file);
    const Tensor reader = file.tensors.at("layer1.0.conv2.weight");
    for (const int64_t channel : {0, 1}) {
      for (const char* name : {"layer1.0.bn1.weight", "layer1.0.bn1.bias"})
        file.tensors.at(name).data()[channel] *= factor;
      for (int64_t at = 0; at < reader.size(); ++at)
        reader.data()[at] /= at / 9 % reader.dim(1) == channel ? factor : 1;
    }
    write_weight_file(uneven, file);
    EXPECT_TRUE(test::near(logits(uneven, {DType::kI8}, batch), exact, 0.05));
    ASSERT_EQ(test::run_shflbw({"export", uneven, "-o", small, "--dtype", "int8"}).status, 0);
    EXPECT_EQ(read_safetensors(small).metadata.at("format_version"), "3");
    EXPECT_TRUE(test::near(logits(small, {}, batch), exact, 0.05));
    EXPECT_TRUE(test::near(logits(small, {DType::kI8}, batch), exact, 0.05));

    const std::unique_ptr<Model> tuned = restore_model(file, uneven);
    const auto& network = dynamic_cast<ImageModel&>(*tuned);
    tune_for_int8(tuned->network(), [&] { network.logits(batch); });
    write_weight_file(uneven, to_weight_file(*tuned));
    EXPECT_EQ(read_safetensors(uneven).metadata.at("format_version"), "1");
    EXPECT_FALSE(read_tunings(read_safetensors(uneven).metadata)
                     .value_or(Tunings())["layer1.0.conv1.weight"]
                     .output.empty());
    EXPECT_TRUE(test::near(logits(uneven, {DType::kI8}, batch), exact, 0.05));
  }
}

TEST_F(Int8Images, ALayerThatWasTunedToStayInF32DoesSoAndIsNamed) {
  const std::string tuned = changed(model, [](Safetensors& file) {
    write_tunings({{"conv1.weight", {.keeps_f32 = true}}}, file.metadata);
  });
  const test::Outcome exported =
      test::run_shflbw({"export", tuned, "-o", small, "--dtype", "int8"});
  EXPECT_THAT(
      exported.err,
      HasSubstr("stay in f32, since int8 changes their outputs by over 8%: 'conv1.weight'"));
  const Safetensors stored = read_safetensors(small);
  EXPECT_EQ(stored.tensors.at("conv1.weight").dtype(), DType::kF32);
  EXPECT_EQ(stored.tensors.at("fc.weight").dtype(), DType::kI8);
  EXPECT_EQ(stored.metadata.at("format_version"), "2");
  const auto loaded = load_packed_model(small, Device::kCpu, Kernels::kSparse, {DType::kI8});
  EXPECT_EQ(loaded->network().weights().front().item->kernel_description(), "dense onednn");
}

TEST_F(Int8Images, DamagedScalesAndRangesAreNamed) {
  ASSERT_EQ(test::run_shflbw({"export", model, "-o", small, "--dtype", "int8"}).status, 0);
  const auto error_after = [&](const std::function<void(Safetensors&)>& change) {
    return test::input_error(
        [&] { load_packed_model(changed(small, change), Device::kCpu, Kernels::kSparse); });
  };
  EXPECT_THAT(error_after([](Safetensors& file) { file.tensors.erase("fc.weight.scales"); }),
              HasSubstr("needs 'fc.weight.scales'"));
  EXPECT_THAT(error_after([](Safetensors& file) {
                file.tensors["fc.weight.scales"] = Tensor::zeros({99});
              }),
              HasSubstr("needs 'fc.weight.scales'"));
  EXPECT_THAT(error_after([](Safetensors& file) {
                file.metadata["int8.ranges"] = R"({"conv1.weight": {"low": 1, "high": 0}})";
              }),
              HasSubstr("damaged at 'conv1.weight'"));
  EXPECT_THAT(error_after([](Safetensors& file) {
                write_tunings({{"fc.weight", {.output = Balance(999, 1)}}}, file.metadata);
              }),
              HasSubstr("damaged at 'fc.weight'"));
}

TEST_F(Int8Images, ACutWithoutDataDropsTheRanges) {
  ASSERT_EQ(
      test::run_shflbw({"prune", model, "-o", small, "--sparsity", "0.9", "--vector", "4"}).status,
      0);
  EXPECT_FALSE(read_weight_file(small).metadata.contains("int8.ranges"));
}

TEST_F(Int8Images, NamedLayersKeepF32) {
  const Tensor batch = pictures();
  EXPECT_TRUE(test::identical(logits(model, {DType::kI8, {"*"}}, batch), logits(model, {}, batch)));
  EXPECT_TRUE(test::near(logits(model, {DType::kI8, {"layer1.0.conv2"}}, batch),
                         logits(model, {}, batch), 0.05));
  const test::Outcome timed = test::run_shflbw(
      {"bench", model, "--weights", "int8", "--keep-f32", "conv1", "--seconds", "0", "--json"});
  ASSERT_EQ(timed.status, 0) << timed.err;
  EXPECT_EQ(timed.json()["dense_rows"].items().front()["kernel"].text(), "dense onednn");
  EXPECT_THAT(timed.json()["rows"].items().front()["kernel"].text(), HasSubstr("int8"));
  test::expect_failure(
      test::run_shflbw({"bench", model, "--weights", "int8", "--keep-f32", "cnov1"}), 2, "cnov1");
  test::expect_failure(test::run_shflbw({"bench", model, "--keep-f32", "conv1"}), 2, "--weights");
}

TEST_F(Int8Images, AModelThatIsNeverExpandedAnswersAsOneThatIs) {
  const Tensor batch = pictures();
  for (const Kernels kernels : {Kernels::kSparse, Kernels::kDense}) {
    const auto lean = load_packed_model(model, Device::kCpu, kernels);
    const auto whole = load_model(model, Device::kCpu, kernels);
    EXPECT_TRUE(test::identical(dynamic_cast<ImageModel&>(*lean).logits(batch),
                                dynamic_cast<ImageModel&>(*whole).logits(batch)));
    EXPECT_THROW(copy_model(*lean), std::invalid_argument);
    EXPECT_THROW(lean->network().pack(kernels), std::invalid_argument);
  }
}

TEST_F(Int8Images, AFalseTieOfAPackedWeightIsRefused) {
  const WeightFile file = read_weight_file(model);
  const std::string first = file.masks.begin()->first;
  const std::string last = file.masks.rbegin()->first;
  const std::string tied = changed(model, [&](Safetensors& stored) {
    stored.metadata["aliases"] = Json::sorted_object({{first, last}}).compact();
  });
  EXPECT_THAT(test::input_error([&] { load_packed_model(tied, Device::kCpu, Kernels::kSparse); }),
              HasSubstr("their values differ"));
}

using Int8Text = test::TranslationRuns;

TEST_F(Int8Text, BothFamiliesKeepTheirScoreAndTranslateAlikeInAnyBatch) {
  for (const char* network : {kTransformer, kGnmt}) {
    std::filesystem::remove_all(path("first"));
    const test::Outcome outcome =
        run("first",
            {"evaluate.int8=true",
             "stages=[{type: train, steps: 200}, {type: prune}, {type: finetune, steps: 100}]"},
            network);
    ASSERT_EQ(outcome.status, 0) << outcome.err;
    const JsonValue results = outcome.json();
    EXPECT_GT(results["sparse"].number(), 20);
    EXPECT_NEAR(results["int8"]["sparse"].number(), results["sparse"].number(), 8);
    const test::Outcome alone =
        translate(held_out.english, {"--weights", "int8", "--batch-size", "1"});
    ASSERT_EQ(alone.status, 0) << alone.err;
    EXPECT_EQ(translate(held_out.english, {"--weights", "int8"}).out, alone.out);
  }
}

TEST(Int8Bench, TimesShapesAndSuites) {
  for (const test::Arguments& work : {test::Arguments{"--shape", "64,3,40", "100,50,70"},
                                      {"--suite", "resnet50", "--batch-size", "1"}}) {
    test::Arguments arguments{"bench", "--weights", "int8", "--seconds", "0", "--json"};
    arguments.insert(arguments.end(), work.begin(), work.end());
    const test::Outcome outcome = test::run_shflbw(arguments);
    ASSERT_EQ(outcome.status, 0) << outcome.err;
    EXPECT_EQ(outcome.json()["weights"].text(), "int8");
    EXPECT_THAT(outcome.json()["rows"].items().front()["kernel"].text(), HasSubstr("int8"));
  }
}

}  // namespace
}  // namespace shflbw
