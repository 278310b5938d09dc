// ResNets as hubs and training code save them: see tests/fixtures/scripts/make_resnet_sources.py.

#include <cmath>
#include <cstdlib>

#include <gmock/gmock.h>

#include <shflbw/tasks/image/image_model.h>

#include "program.h"
#include "support/compare.h"

namespace shflbw {
namespace {

namespace fs = std::filesystem;
using ::testing::AllOf;
using ::testing::HasSubstr;
using ::testing::Not;

std::string resnet_fixture(const std::string& name) {
  return fs::absolute(test::fixture("resnets") / name);
}

class ResNetSources : public ::testing::Test {
 protected:
  test::Outcome import(const std::string& weights, const test::Arguments& more = {}) const {
    test::Arguments command = {"import", weights, "-o", model};
    command.insert(command.end(), more.begin(), more.end());
    return test::run_shflbw(command);
  }

  /// Returns the warnings.
  std::string expect_logits(const std::string& weights, const std::string& expected,
                            const test::Arguments& more = {}) const {
    const test::Outcome outcome = import(weights, more);
    EXPECT_EQ(outcome.status, 0) << outcome.err;
    const std::unique_ptr<Model> loaded = load_model(model, Device::kCpu, Kernels::kDense);
    const auto& classifier = dynamic_cast<const ImageModel&>(*loaded);
    const Preprocessing& input = classifier.config().preprocessing;
    const Tensor images = Tensor::empty({1, input.size.height, input.size.width, 3});
    preprocess(read_image(resnet_fixture("picture.png")), input, images.data());
    EXPECT_TRUE(
        test::near(classifier.logits(images),
                   read_safetensors(resnet_fixture("logits.safetensors")).tensors.at(expected)));
    return outcome.err;
  }

  TensorMap exported() const {
    const fs::path dense = scratch / "dense.safetensors";
    EXPECT_EQ(test::run_shflbw({"export", model, "-o", dense, "--format", "dense"}).status, 0);
    return read_safetensors(dense).tensors;
  }

  void expect_export_equals(const std::string& weights) const {
    const TensorMap original = read_weight_file(weights).tensors;
    const TensorMap returned = exported();
    EXPECT_EQ(returned.size(), original.size());
    for (const auto& [name, tensor] : original) {
      EXPECT_TRUE(returned.contains(name) && test::identical(returned.at(name), tensor)) << name;
    }
  }

  static TensorMap live_tensors(const std::string& prefix = "") {
    TensorMap tensors;
    for (const auto& [name, tensor] : read_weight_file(resnet_fixture("ema.pt")).tensors) {
      tensors[prefix + name] = tensor;
    }
    return tensors;
  }

  std::string saved(const TensorMap& tensors) const {
    write_safetensors(scratch / "weights.safetensors", {tensors});
    return scratch / "weights.safetensors";
  }

  /// A copy of a folder whose `file` has these members.
  std::string changed_folder(const std::string& name, const std::string& file,
                             const std::string& members) const {
    fs::remove_all(scratch / name);
    fs::copy(resnet_fixture(name), scratch / name);
    scratch.write(name + "/" + file,
                  with_json_members(test::file_bytes(scratch / name / file), members));
    return scratch / name;
  }

  void expect_one_line(const std::string& weights, const std::string& cause) const {
    const test::Outcome outcome = import(weights);
    EXPECT_EQ(outcome.status, 2);
    EXPECT_THAT(outcome.err, HasSubstr(cause));
    EXPECT_EQ(std::ranges::count(outcome.err, '\n'), 1) << outcome.err;
  }

  std::string format_version() const {
    return read_safetensors(model).metadata.at("format_version");
  }

  test::TempDir scratch;
  std::string model = scratch / "model.safetensors";
};

TEST_F(ResNetSources, HubFoldersBringTheirPreprocessingAndNamesAndGoBack) {
  for (const std::string name : {"timm", "transformers"}) {
    SCOPED_TRACE(name);
    const fs::path folder = resnet_fixture(name);
    EXPECT_EQ(expect_logits(folder, name), "");
    EXPECT_EQ(format_version(), "2");
    expect_export_equals(folder / "model.safetensors");
    EXPECT_THAT(test::run_shflbw({"classify", folder, resnet_fixture("picture.png")}).out,
                HasSubstr("a \"dog\""));

    const fs::path back = scratch / ("back-" + name);
    ASSERT_EQ(test::run_shflbw({"export", model, "-o", back, "--format", "dense"}).status, 0);
    EXPECT_EQ(test::file_bytes(back / "config.json"), test::file_bytes(folder / "config.json"));
    expect_logits(back, name);
  }
}

TEST_F(ResNetSources, WhatAFolderSaysAndIsNotFollowedIsNamed) {
  EXPECT_THAT(import(resnet_fixture("timm/model.safetensors")).err, HasSubstr("give the folder"));
  EXPECT_THAT(
      import(changed_folder("transformers", "preprocessor_config.json", R"({"resample": 1})")).err,
      HasSubstr("cannot follow 'resample'"));
}

TEST_F(ResNetSources, AKeyThatWeDoNotKnowIsNamed) {
  for (const auto& [name, file] : {std::pair{"timm", "config.json"},
                                   {"transformers", "config.json"},
                                   {"transformers", "preprocessor_config.json"}}) {
    EXPECT_THAT(import(changed_folder(name, file, R"({"sharpen": 2, "_note": 1})")).err,
                HasSubstr(std::string("cannot follow 'sharpen' in ") + file));
  }
}

TEST_F(ResNetSources, StretchingAndSigmoidsNeedTheFourthFormatAlsoInInt8) {
  for (const auto& [file, members] :
       {std::pair{"config.json", R"({"problem_type": "multi_label_classification"})"},
        {"preprocessor_config.json", R"({"size": {"height": 16, "width": 24}})"}}) {
    ASSERT_EQ(import(changed_folder("transformers", file, members), {"--dtype", "int8"}).err, "");
    EXPECT_EQ(format_version(), "4");
    const std::string copy = scratch / "copy.safetensors";
    ASSERT_EQ(test::run_shflbw({"export", model, "-o", copy}).status, 0);
    EXPECT_EQ(test::file_bytes(copy), test::file_bytes(model));
  }
}

TEST_F(ResNetSources, AStaleCountOfClassesIsNamedAndMendedOnExport) {
  const std::string folder =
      changed_folder("timm", "config.json", R"({"model_args/num_classes": 1000})");
  const std::string back = scratch / "back";
  EXPECT_THAT(test::run_shflbw({"export", folder, "-o", back, "--format", "dense"}).err,
              HasSubstr("model_args.num_classes in config.json is 1000"));
  EXPECT_EQ(expect_logits(back, "timm"), "");
}

TEST_F(ResNetSources, AValueThatCannotBeRunIsRefusedByName) {
  for (const auto& [name, value] : {std::pair{"layer1.0.conv2.weight", NAN},
                                    {"fc.weight", -INFINITY},
                                    {"bn1.running_var", -1.F}}) {
    const TensorMap tensors = live_tensors();
    tensors.at(name).data()[0] = value;
    expect_one_line(saved(tensors), std::string("'") + name + "' holds");
  }
}

TEST_F(ResNetSources, AHubNameIsFoundInTheCacheOrGetsItsCommand) {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): no other thread reads it
  setenv("HF_HUB_CACHE", (scratch / "hub").c_str(), 1);
  EXPECT_THAT(import("timm/tiny.v1").err, HasSubstr("hf download timm/tiny.v1"));
  const fs::path cached = scratch / "hub/models--timm--tiny.v1";
  fs::create_directories(cached / "snapshots");
  fs::create_directories(cached / "refs");
  fs::copy(resnet_fixture("timm"), cached / "snapshots/abc");
  scratch.write("hub/models--timm--tiny.v1/refs/main", "abc\n");
  EXPECT_THAT(expect_logits("timm/tiny.v1", "timm"), HasSubstr("snapshots/abc"));
  EXPECT_EQ(test::run_shflbw({"classify", "timm/tiny.v1", resnet_fixture("picture.png")}).status,
            0);
  unsetenv("HF_HUB_CACHE");  // NOLINT(concurrency-mt-unsafe)
}

TEST_F(ResNetSources, ClassNamesLetSomeOfTheClassesBeScored) {
  const std::string folder = changed_folder("timm", "config.json", R"({"label_names": null})");
  const std::string names = scratch.write("names.txt", "n01 ant\nn02 bee\nn03 cow\n");
  const std::string best = test::run_shflbw({"classify", folder, resnet_fixture("picture.png"),
                                             "--class-names", names, "--json"})
                               .json()["images"]
                               .items()[0]["classes"]
                               .items()[0]["name"]
                               .text();
  const fs::path pictures = scratch / "val" / best.substr(0, 3);
  fs::create_directories(pictures);
  fs::copy(resnet_fixture("picture.png"), pictures);
  test::Arguments command = {"eval", folder, "--data", scratch / "val", "--json"};
  EXPECT_THAT(test::run_shflbw(command).err, HasSubstr("--class-names"));
  command.insert(command.end(), {"--class-names", names});
  EXPECT_EQ(test::run_shflbw(command).json()["top1"].number(), 100);
}

TEST_F(ResNetSources, AWideResNet) {
  expect_logits(resnet_fixture("wide.pt"), "wide");
  EXPECT_EQ(format_version(), "2");
  expect_export_equals(resnet_fixture("wide.pt"));
}

TEST_F(ResNetSources, AveragedWeightsAreNamedAndCanBeTaken) {
  const std::string file = resnet_fixture("ema.pt");
  EXPECT_THAT(expect_logits(file, "live"),
              AllOf(HasSubstr("under 'model'"), HasSubstr("--part model_ema")));
  EXPECT_EQ(format_version(), "1");
  EXPECT_THAT(expect_logits(file, "average", {"--part", "model_ema"}),
              HasSubstr("set aside 'n_averaged'"));
  expect_logits(file, "average", {"--set", "model.init_part=model_ema"});
  EXPECT_THAT(import(file, {"--part", "ema"}).err, HasSubstr("there is no part 'ema'"));
}

TEST_F(ResNetSources, AnAverageAmongTheSameTensorsToo) {
  for (const std::string live : {"", "student.backbone."}) {
    TensorMap tensors = live_tensors(live);
    for (const auto& [name, tensor] :
         read_weight_file(resnet_fixture("ema.pt"), "model_ema").tensors) {
      tensors["ema." + name] = tensor;
    }
    EXPECT_THAT(expect_logits(saved(tensors), "live"), HasSubstr("--part ema,"));
    expect_logits(saved(tensors), "average", {"--part", "ema"});
  }
}

TEST_F(ResNetSources, ASequentialWithAHeadAndALoss) {
  EXPECT_THAT(expect_logits(resnet_fixture("sequential.pt"), "live"),
              HasSubstr("set aside 'ce.weight'"));
  expect_export_equals(resnet_fixture("sequential.pt"));
}

TEST_F(ResNetSources, AHeadOfSeveralLayersIsNeverCutShort) {
  TensorMap tensors = live_tensors("backbone.");
  tensors["head.weight"] = Tensor::zeros({2, 3});
  const test::Outcome outcome = import(saved(tensors));
  EXPECT_EQ(outcome.status, 2);
  EXPECT_THAT(outcome.err,
              AllOf(HasSubstr("only a single linear layer"), HasSubstr("model.classes")));
}

TEST_F(ResNetSources, PyTorchsMasksAreAppliedAndComeBack) {
  const std::string file = resnet_fixture("pruned.pt");
  EXPECT_THAT(expect_logits(file, "pruned"), HasSubstr("multiplied by its mask"));
  const TensorMap original = read_weight_file(file).tensors;
  const TensorMap returned = exported();
  EXPECT_EQ(returned.size(), original.size());
  for (const char* mask : {"layer1.0.conv1.weight_mask", "fc.parametrizations.weight.0.mask"}) {
    EXPECT_TRUE(test::identical(returned.at(mask), original.at(mask))) << mask;
  }
  expect_logits(
      scratch / "dense.safetensors", "pruned",
      {"--config", scratch.write("c.yaml", "model: {type: resnet}\ndata: {type: image_folder}")});

  const test::Outcome cut = test::run_shflbw({"prune", file, "-o", model, "--sparsity", "0.5"});
  EXPECT_THAT(cut.out, AllOf(HasSubstr("layer1.0.conv1.weight "), Not(HasSubstr("mask"))));
}

TEST_F(ResNetSources, OtherArchitecturesGetOneLine) {
  const auto with = [&](const std::string& name, const Shape& shape) {
    TensorMap tensors = live_tensors();
    tensors[name] = Tensor::zeros(shape);
    return saved(tensors);
  };
  expect_one_line(with("layer2.0.conv2.weight", {3, 1, 3, 3}), "ResNeXt");
  expect_one_line(with("layer1.0.se.fc1.weight", {1, 2}), "'layer1.0.se.fc1.weight'");
  expect_one_line(with("conv1.weight", {2, 4, 7, 7}), "4 channels");
  expect_one_line(saved({{"cls_token", Tensor::zeros({1, 4})}}), "not the weights of a ResNet");
  TensorMap segmenter = live_tensors("backbone.");
  segmenter["classifier.0.weight"] = Tensor::zeros({2, 3, 3, 3});
  expect_one_line(saved(segmenter), "dilated");

  expect_one_line(changed_folder("timm", "config.json", R"({"architecture": "resnetblur50"})"),
                  "resnetblur50");
  expect_one_line(changed_folder("timm", "config.json", R"({"model_args": {"output_stride": 8}})"),
                  "dilates");
  expect_one_line(changed_folder("transformers", "config.json", R"({"hidden_act": "gelu"})"),
                  "hidden_act");
  expect_one_line(changed_folder("transformers", "config.json", R"({"model_type": "vit"})"),
                  "'vit'");
  expect_one_line(scratch.write("old.pth", "././@PaxHeader" + std::string(243, '\0') + "ustar"),
                  "early PyTorch");
}

}  // namespace
}  // namespace shflbw
