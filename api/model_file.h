#pragma once

// Model files in a program of one's own. A fault in a file or an argument is an InputError.

#include <filesystem>
#include <functional>
#include <iosfwd>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include <shflbw/api/weights.h>
#include <shflbw/core/error.h>
#include <shflbw/layers/module.h>

namespace shflbw {

/// A Transformer or GNMT with its tokenizer. Use it from one thread at a time.
class TranslationModel {
 public:
  explicit TranslationModel(const std::filesystem::path& file, Device device = Device::kCpu,
                            Kernels kernels = Kernels::kSparse);
  /// `weights` is kF32, kF16 or kI8, as for the option --weights.
  TranslationModel(const std::filesystem::path& file, Device device, Kernels kernels,
                   DType weights);

  /// A line for each line of UTF-8, as `shflbw translate` gives them. A `beam` of 0 is the model's
  /// own. A line that is too long is cut, with a warning on std::clog.
  std::vector<std::string> translate(const std::vector<std::string>& lines, int64_t beam = 0);
  /// The same, but warnings go to `log`, and `before_batch` is called before each batch of lines.
  /// It may throw to stop the work.
  std::vector<std::string> translate(const std::vector<std::string>& lines, int64_t beam,
                                     std::ostream& log, const std::function<void()>& before_batch);

 private:
  struct Loaded;
  std::shared_ptr<Loaded> loaded_;
};

/// A ResNet with its preprocessing and class names. Use it from one thread at a time.
class ImageClassifier {
 public:
  struct Prediction {
    int32_t label = 0;
    /// The label's number if the classes have no names.
    std::string name;
    double probability = 0;
  };

  explicit ImageClassifier(const std::filesystem::path& file, Device device = Device::kCpu,
                           Kernels kernels = Kernels::kSparse);
  /// `weights` is kF32, kF16 or kI8, as for the option --weights.
  ImageClassifier(const std::filesystem::path& file, Device device, Kernels kernels, DType weights);

  /// The `top` likeliest classes, likeliest first, as `shflbw classify` gives them.
  std::vector<Prediction> classify(const std::filesystem::path& image, int64_t top = 5);
  /// The same for bytes [height, width, 3] in the order red, green, blue.
  std::vector<Prediction> classify(std::span<const uint8_t> pixels, int64_t height, int64_t width,
                                   int64_t top = 5);

 private:
  struct Loaded;
  std::shared_ptr<Loaded> loaded_;
};

}  // namespace shflbw
