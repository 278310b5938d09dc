// What the examples, which the package test runs, do not show: pixels from memory and bad input.

#include <sstream>

#include <gmock/gmock.h>

#include <shflbw/api/model_file.h>
#include <shflbw/layers/linear.h>
#include <shflbw/tasks/image/image_model.h>

#include "support/files.h"

namespace shflbw {
namespace {

using test::input_error;
using ::testing::HasSubstr;

class ModelFiles : public ::testing::Test {
 protected:
  ModelFiles() {
    const ImageModel model({.network = {.depths = {1}, .widths = {8}, .classes = 4},
                            .preprocessing = {.size = {16, 16}, .resize = 0}});
    model.network().initialize(1);
    write_weight_file(classifier, to_weight_file(model));
  }

  test::TempDir folder;
  std::filesystem::path classifier = folder / "resnet.safetensors";
  std::filesystem::path translator = test::fixture("import/marian");
};

TEST_F(ModelFiles, PixelsClassifyAsTheirFileDoes) {
  std::vector<uint8_t> pixels(size_t{20} * 30 * 3);
  for (size_t i = 0; i < pixels.size(); ++i) pixels[i] = i * 7 % 251;
  const auto file =
      folder.write("a.ppm", "P6 30 20 255\n" + std::string(pixels.begin(), pixels.end()));
  ImageClassifier model(classifier);
  const auto expected = model.classify(file, 2);
  const auto found = model.classify(pixels, 20, 30, 2);
  ASSERT_EQ(found.size(), 2);
  EXPECT_EQ(found[0].label, expected[0].label);
  EXPECT_EQ(found[0].probability, expected[0].probability);
  EXPECT_THAT(input_error([&] { model.classify(pixels, 20, 31); }), HasSubstr("20 x 31"));
  EXPECT_THAT(input_error([&] { model.classify(pixels, 0, 0); }), HasSubstr("not an RGB image"));
  EXPECT_THAT(input_error([&] { model.classify(file, 0); }), HasSubstr("top must be"));
}

TEST_F(ModelFiles, TranslationKeepsBlanksAndRefusesBadText) {
  TranslationModel model(translator);
  EXPECT_THAT(model.translate({"big", " ", "dog"}, 2), ::testing::ElementsAre("groß", "", "Hund"));
  EXPECT_THAT(input_error([&] { model.translate({"big", "gro\xDF"}); }),
              HasSubstr("the input:2: "));
  EXPECT_THAT(input_error([&] { model.translate({"big"}, -1); }), HasSubstr("beam must be"));
}

TEST_F(ModelFiles, ATranslationCanBeStoppedBetweenBatches) {
  TranslationModel model(translator);
  std::ostringstream log;
  EXPECT_THROW(model.translate({"big"}, 2, log, [] { throw std::range_error("stop"); }),
               std::range_error);
  EXPECT_THAT(model.translate({"big"}, 2, log, [] {}), ::testing::ElementsAre("groß"));
}

TEST_F(ModelFiles, Int8KernelsTranslateAndOtherTypesAreRefused) {
  TranslationModel model(translator, Device::kCpu, Kernels::kSparse, DType::kI8);
  EXPECT_THAT(model.translate({"big", "dog"}, 2), ::testing::ElementsAre("groß", "Hund"));
  EXPECT_THAT(input_error([&] {
                ImageClassifier(classifier, Device::kCpu, Kernels::kSparse, DType::kBF16);
              }),
              HasSubstr("f32, f16 or int8"));
  EXPECT_THAT(input_error([&] {
                ImageClassifier(classifier, Device::kCuda, Kernels::kSparse, DType::kI8);
              }),
              HasSubstr("only on the CPU"));
}

TEST_F(ModelFiles, AFileOfAnotherKindIsNamed) {
  EXPECT_THAT(input_error([&] { TranslationModel{classifier}; }),
              HasSubstr("is not a translation model"));
  EXPECT_THAT(input_error([&] { ImageClassifier{translator}; }),
              HasSubstr("is not an image classifier"));
  Linear layer(4, 4);
  EXPECT_THAT(input_error([&] { load_weights(layer, classifier); }),
              HasSubstr("resnet.safetensors"));
}

}  // namespace
}  // namespace shflbw
