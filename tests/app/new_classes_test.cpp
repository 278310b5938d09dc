// Runs that start from a trained classifier: on other classes, or under other names.

#include <gmock/gmock.h>

#include <shflbw/core/io/weight_file.h>

#include "program.h"
#include "support/compare.h"

namespace shflbw {
namespace {

namespace fs = std::filesystem;
using ::testing::AllOf;
using ::testing::HasSubstr;
using ::testing::Not;

constexpr const char* kTransferConfig = R"(
model: {type: resnet}
data: {type: image_folder, dir: mine, size: 32, batch_size: 8}
optimizer: {type: adam, lr: 0.02}
prune: {sparsity: 0.25, vector: 2}
evaluate: {speed: false}
stages: [{type: train, steps: 40}, {type: prune}, {type: finetune, steps: 40}]
)";

class NewClasses : public ::testing::Test {
 protected:
  NewClasses() { add_classes("mine", {"ant", "bee"}); }

  /// Each class has a colour of its own.
  void add_classes(const std::string& folder, const std::vector<std::string>& names) const {
    for (size_t label = 0; label < names.size(); ++label) {
      std::string pixels(8 * 8 * 3, '\x20');
      for (size_t i = label; i < pixels.size(); i += 3) pixels[i] = '\xe0';
      for (const char* file : {"train/{}/0", "train/{}/1", "train/{}/2", "val/{}/0"}) {
        std::string path = folder + "/" + file + ".ppm";
        scratch.write(path.replace(path.find("{}"), 2, names[label]), "P6 8 8 255\n" + pixels);
      }
    }
  }

  /// The fixtures have the classes cat, a "dog" and fox.
  test::Outcome run_from(const std::string& fixture, const test::Arguments& settings = {},
                         const test::Arguments& flags = {}) const {
    test::Arguments command = {"run",
                               config,
                               "--out",
                               scratch / "run",
                               "--json",
                               "--set",
                               "model.init=" + (test::fixture("resnets") / fixture).string()};
    for (const std::string& setting : settings) command.insert(command.end(), {"--set", setting});
    command.insert(command.end(), flags.begin(), flags.end());
    return test::run_shflbw(command);
  }

  JsonValue model_config() const {
    return JsonValue::parse(read_weight_file(model).metadata.at(kModelConfigKey), "the config");
  }

  test::TempDir scratch;
  std::string config = scratch.write("mine.yaml", kTransferConfig);
  std::string model = scratch / "run/model.safetensors";
};

TEST_F(NewClasses, EachErrorOnTheWayAdvisesTheStepThatWorks) {
  const std::string names = "data.class_names=" + scratch.write("names.txt", "ant\nbee\n").string();
  for (const char* fixture : {"wide.pt", "timm"}) {
    EXPECT_THAT(run_from(fixture).err, HasSubstr("'model.classes: 2'"));
    EXPECT_THAT(run_from(fixture, {names}).err, HasSubstr("'model.classes: 2'"));
    EXPECT_THAT(run_from(fixture, {"model.classes=5"}).err, HasSubstr("'model.classes: 2'"));
    EXPECT_EQ(run_from(fixture, {names, "model.classes=2"}, {"--dry-run"}).status, 0);
  }
}

TEST_F(NewClasses, TheyAreLearntAndGoBackIntoTheFolder) {
  const test::Outcome outcome = run_from("transformers", {"model.classes=2"});
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  EXPECT_THAT(outcome.err, HasSubstr("a new one starts"));
  EXPECT_EQ(outcome.json()["sparse"].number(), 100);
  const JsonValue input = model_config()["preprocessing"];
  EXPECT_EQ(input["filter"].text(), "bicubic");
  EXPECT_EQ(input["resize"].integer(), 37);  // 23 for 20, at the size 32

  const fs::path back = scratch / "back";
  ASSERT_EQ(test::run_shflbw({"export", model, "-o", back, "--format", "dense"}).status, 0);
  EXPECT_EQ(read_safetensors(back / "model.safetensors").tensors.at("classifier.1.weight").shape(),
            (Shape{2, 12}));
  const JsonValue labels = JsonValue::parse(test::file_bytes(back / "config.json"), "")["id2label"];
  EXPECT_EQ(labels.members().size(), 2);
  EXPECT_EQ(labels["1"].text(), "bee");
  EXPECT_EQ(run_from("transformers", {"model.classes=2"}, {"--resume"}).status, 0);
}

TEST_F(NewClasses, TheBodyKeepsItsWeightsAndARandomClassifierGetsNoDenseScore) {
  const test::Arguments settings = {"model.classes=2", "model.init_part=model_ema",
                                    "stages=[{type: prune}]"};
  const test::Outcome outcome = run_from("ema.pt", settings);
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  EXPECT_FALSE(outcome.json().has("dense"));
  EXPECT_TRUE(test::identical(read_weight_file(model).tensors.at("conv1.weight"),
                              read_weight_file(test::fixture("resnets") / "ema.pt", "model_ema")
                                  .tensors.at("module.conv1.weight")));
  EXPECT_THAT(run_from("ema.pt", settings, {"--resume"}).err, Not(HasSubstr("is gone")));
}

TEST_F(NewClasses, AsManyOtherClassesStartANewClassifierToo) {
  add_classes("mine", {"ant", "bee", "wasp"});
  ASSERT_EQ(run_from("timm", {"model.classes=3", "stages=[{type: prune}]"}).status, 0);
  EXPECT_EQ(model_config()["class_names"].items().at(2).text(), "wasp");
}

TEST_F(NewClasses, UnnamedOutputsTakeTheFoldersNamesWithAWarning) {
  add_classes("mine", {"ant", "bee", "wasp"});
  EXPECT_THAT(run_from("wide.pt", {}, {"--dry-run"}).err,
              AllOf(HasSubstr("in the order 'ant', 'bee', 'wasp'"), Not(HasSubstr("a new one"))));
}

TEST_F(NewClasses, TheModelsOwnNamesNeverMoveToOtherOutputs) {
  fs::remove_all(scratch / "mine");
  add_classes("mine", {"cat", "fox"});
  const auto listing = [&](const std::string& names) {
    return run_from("timm", {"stages=[{type: prune}]",
                             "data.class_names=" + scratch.write("names.txt", names).string()});
  };
  const test::Outcome moved = listing("fox\ncat\nwolf\n");
  EXPECT_EQ(moved.status, 2);
  EXPECT_THAT(moved.err, HasSubstr("gives 'fox' the label 0, but the initial weights give it 2"));
  EXPECT_THAT(listing("fox\ncat\na \"dog\"\n").err, HasSubstr("in another order"));
  EXPECT_EQ(model_config()["class_names"].items().at(0).text(), "cat");
}

}  // namespace
}  // namespace shflbw
