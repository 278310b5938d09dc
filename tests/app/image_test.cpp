// Image models through the command line, on pictures of one colour each.

#include <gmock/gmock.h>

#include <shflbw/core/io/weight_file.h>

#include "program.h"

namespace shflbw {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;

constexpr const char* kColourConfig = R"(
model: {type: resnet, block: basic, depths: [1], widths: [8], stem: small}
data: {type: image_folder, dir: images, size: 6, batch_size: 6, exif: apply}
optimizer: {type: adam, lr: 0.02, schedule: cosine}
evaluate: {speed: false}
stages: [{type: train, steps: 60}]
)";

class ImageCommands : public ::testing::Test {
 protected:
  ImageCommands() {
    folder_.write("config.yaml", kColourConfig);
    for (int i = 0; i < 4; ++i) {
      add_picture("images/train/a\"b/" + std::to_string(i), 0);
      add_picture("images/train/green/" + std::to_string(i), 1);
      add_picture("images/train/n03/" + std::to_string(i), 2);
    }
    add_picture("images/val/green/0", 1);
    add_picture("images/val/n03/0", 2);
  }

  std::string add_picture(const std::string& name, int bright_channel) {
    std::string pixels(8 * 8 * 3, '\x20');
    for (size_t i = bright_channel; i < pixels.size(); i += 3) pixels[i] = '\xe0';
    return folder_.write(name + ".ppm", "P6 8 8 255\n" + pixels);
  }

  test::Outcome train(const test::Arguments& settings = {}) {
    test::Arguments arguments = {"run", path("config.yaml"), "--out", path("run"), "--json"};
    for (const std::string& setting : settings)
      arguments.insert(arguments.end(), {"--set", setting});
    return test::run_shflbw(arguments);
  }

  test::Outcome evaluate(const std::string& data, test::Arguments options = {}) {
    options.insert(options.begin(), {"eval", model(), "--data", path(data), "--json"});
    return test::run_shflbw(options);
  }

  std::string write(const std::string& name, const std::string& bytes) {
    return folder_.write(name, bytes);
  }
  std::string path(const std::string& name) const { return folder_ / name; }
  std::string model() const { return path("run/model.safetensors"); }

 private:
  test::TempDir folder_;
};

TEST_F(ImageCommands, EvaluateByClassNameWithNothingBesideTheModel) {
  ASSERT_EQ(train().status, 0);
  std::filesystem::remove_all(path("images/train"));
  EXPECT_THAT(read_weight_file(model()).metadata.at("config"), HasSubstr("\"apply\""));
  const JsonValue scores = evaluate("images").json();
  EXPECT_EQ(scores["top1"].number(), 100);
  EXPECT_EQ(scores["count"].integer(), 2);

  add_picture("images/val/green/1", 0);
  add_picture("images/val/green/2", 2);
  EXPECT_EQ(evaluate("images/val").json()["top1"].number(), 50);

  add_picture("images/val/purple/0", 0);
  const test::Outcome refused = evaluate("images");
  EXPECT_EQ(refused.status, 2);
  EXPECT_THAT(refused.err, HasSubstr("no class 'purple'"));
}

TEST_F(ImageCommands, ClassifyNamesTheLikeliestClassesAndEachBadFile) {
  const std::string names = write("names.txt", "n03 blue\nunused\ngreen\na\"b\n");
  ASSERT_EQ(train({"data.class_names=" + names}).status, 0);
  const std::string red = add_picture("red", 0);
  const std::string blue = add_picture("blue", 2);
  const test::Outcome text = test::run_shflbw({"classify", model(), blue, "--top", "1"});
  EXPECT_EQ(text.status, 0);
  EXPECT_THAT(text.out, ::testing::EndsWith("%  n03 blue\n"));

  const test::Outcome outcome =
      test::run_shflbw({"classify", model(), write("empty.jpg", ""), red, "--json"});
  EXPECT_EQ(outcome.status, 2);
  EXPECT_THAT(outcome.err, HasSubstr("empty.jpg: the file is empty"));
  const JsonValue result = outcome.json();
  const auto classes = result["images"].items().at(1)["classes"].items();
  ASSERT_EQ(classes.size(), 4);
  EXPECT_EQ(classes[0]["name"].text(), "a\"b");
  EXPECT_EQ(classes[0]["label"].integer(), 3);
  EXPECT_GT(classes[0]["probability"].number(), 0.5);
}

TEST_F(ImageCommands, BadFilesStopOrAreSkippedAndCounted) {
  write("images/train/green/empty.png", "");
  write("images/val/green/cut.jpg", "\xff\xd8\xff");
  const test::Outcome trained = train({"data.bad_images=skip"});
  ASSERT_EQ(trained.status, 0) << trained.err;
  EXPECT_THAT(trained.err, AllOf(HasSubstr("empty.png"), HasSubstr("cut.jpg")));

  const test::Outcome stopped = evaluate("images");
  EXPECT_EQ(stopped.status, 2);
  EXPECT_THAT(stopped.err, AllOf(HasSubstr("cut.jpg"), HasSubstr("--skip-unreadable")));
  const JsonValue scores = evaluate("images", {"--skip-unreadable"}).json();
  EXPECT_EQ(scores["count"].integer(), 2);
  EXPECT_EQ(scores["skipped"].integer(), 1);
}

TEST_F(ImageCommands, ValidationIsHeldOutBeforeTheLimit) {
  const test::Outcome outcome = train({"data.validation=25%", "data.limit=8", "stages.0.steps=1"});
  EXPECT_EQ(outcome.status, 0);
  EXPECT_THAT(outcome.out + outcome.err, HasSubstr("8 training, 3 validation and 2 test images"));
}

TEST_F(ImageCommands, WeightsOfAnotherResNetAreRefusedWithItsKeys) {
  ASSERT_EQ(train({"stages.0.steps=1"}).status, 0);
  const test::Outcome outcome =
      test::run_shflbw({"run", path("config.yaml"), "--dry-run", "--set", "model.init=" + model(),
                        "--set", "model.depths=[5]"});
  EXPECT_EQ(outcome.status, 2);
  EXPECT_THAT(outcome.err, AllOf(HasSubstr("another ResNet"), HasSubstr("\"depths\": [1]")));
}

TEST_F(ImageCommands, SettingsThatContradictEachOtherAreListed) {
  const test::Outcome outcome =
      train({"model.widths=[8, 16]", "data.resize=4", "data.std=[58.4, 57.1, 57.4]"});
  EXPECT_EQ(outcome.status, 2);
  EXPECT_THAT(outcome.err,
              AllOf(HasSubstr("model.widths"), HasSubstr("data.resize"), HasSubstr("data.std")));
}

}  // namespace
}  // namespace shflbw
