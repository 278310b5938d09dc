#include <iostream>

#include <shflbw/api/model_file.h>
#include <shflbw/core/check.h>
#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/data/text/decode.h>
#include <shflbw/tasks/image/image_model.h>
#include <shflbw/tasks/text/text_model.h>

namespace shflbw {
namespace {

template <class Kind>
std::shared_ptr<Kind> load_as(const std::filesystem::path& file, Device device, Kernels kernels,
                              DType weights, const char* kind) {
  if (weights != DType::kF32 && weights != DType::kF16 && weights != DType::kI8) {
    fail_input("weights must be f32, f16 or int8, not {}", to_string(weights));
  }
  require_device_for(weights, device);
  const auto give_back = [](Model* gone) {
    std::default_delete<Model>()(gone);
    cpu::release_large_idle_memory();
  };
  auto model = std::dynamic_pointer_cast<Kind>(std::shared_ptr<Model>(
      load_packed_model(file, device, kernels, {weights}).release(), give_back));
  if (!model) fail_input("{} is not {}", file.string(), kind);
  return model;
}

std::vector<ImageClassifier::Prediction> predict(const ImageModel& model, const Image& image,
                                                 int64_t top) {
  if (top < 1) fail_input("top must be at least 1, not {}", top);
  std::vector<ImageClassifier::Prediction> predictions;
  for (const auto& [label, probability] : model.classify(image, top)) {
    predictions.push_back({label, model.class_name(label), probability});
  }
  return predictions;
}

}  // namespace

struct TranslationModel::Loaded {
  std::shared_ptr<TextModel> model;
};

TranslationModel::TranslationModel(const std::filesystem::path& file, Device device,
                                   Kernels kernels)
    : TranslationModel(file, device, kernels, DType::kF32) {}

TranslationModel::TranslationModel(const std::filesystem::path& file, Device device,
                                   Kernels kernels, DType weights)
    : loaded_(
          new Loaded{load_as<TextModel>(file, device, kernels, weights, "a translation model")}) {}

std::vector<std::string> TranslationModel::translate(const std::vector<std::string>& lines,
                                                     int64_t beam) {
  return translate(lines, beam, std::clog, {});
}

std::vector<std::string> TranslationModel::translate(const std::vector<std::string>& lines,
                                                     int64_t beam, std::ostream& log,
                                                     const std::function<void()>& before_batch) {
  if (beam < 0 || static_cast<double>(beam) > kMaxBeam) {
    fail_input("beam must be from 0 to {}, not {}", kMaxBeam, beam);
  }
  for (int64_t i = 0; i < std::ssize(lines); ++i) check_utf8(lines[i], "the input", i + 1);
  const TextModel& model = *loaded_->model;
  DecodingOptions decoding = model.settings().decoding;
  if (beam > 0) decoding.search.beam = beam;
  decoding.before_batch = before_batch;
  const NumberedLines text = NumberedLines::from("the input", lines);
  warn_of_unknown_text(text, model.tokenizer(), Side::kSource, log);
  return Translator(model.network(), model.tokenizer(), decoding, log).translate(text);
}

struct ImageClassifier::Loaded {
  std::shared_ptr<ImageModel> model;
};

ImageClassifier::ImageClassifier(const std::filesystem::path& file, Device device, Kernels kernels)
    : ImageClassifier(file, device, kernels, DType::kF32) {}

ImageClassifier::ImageClassifier(const std::filesystem::path& file, Device device, Kernels kernels,
                                 DType weights)
    : loaded_(
          new Loaded{load_as<ImageModel>(file, device, kernels, weights, "an image classifier")}) {}

std::vector<ImageClassifier::Prediction> ImageClassifier::classify(
    const std::filesystem::path& image, int64_t top) {
  const ImageModel& model = *loaded_->model;
  return predict(model, read_image(image, model.config().preprocessing.exif), top);
}

std::vector<ImageClassifier::Prediction> ImageClassifier::classify(std::span<const uint8_t> pixels,
                                                                   int64_t height, int64_t width,
                                                                   int64_t top) {
  if (height < 1 || width < 1 || height > kMaxImagePixels / width ||
      std::ssize(pixels) != height * width * 3) {
    fail_input("{} bytes are not an RGB image of {} x {}", pixels.size(), height, width);
  }
  return predict(*loaded_->model, Image::from({height, width}, 3, {pixels.begin(), pixels.end()}),
                 top);
}

}  // namespace shflbw
