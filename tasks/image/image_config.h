#pragma once

// The keys of an image classifier, in a run's config and in a model file. See docs/images.md.

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include <shflbw/core/io/weight_file.h>
#include <shflbw/data/images/formats.h>
#include <shflbw/data/images/loader.h>
#include <shflbw/data/metrics/top_k.h>
#include <shflbw/models/resnet.h>
#include <shflbw/tasks/config/config.h>

namespace shflbw {

/// All that a model file says of an image classifier.
struct ImageModelConfig {
  ResNetConfig network;
  Preprocessing preprocessing;
  /// Empty if the classes have only numbers.
  std::vector<std::string> class_names = {};
  ClassOutputs outputs = ClassOutputs::kSoftmax;
};

struct ImageDataConfig {
  ImageFormat format = ImageFormat::kFolders;
  std::filesystem::path dir;
  /// Empty unless the test images are elsewhere.
  std::filesystem::path test_dir;
  std::filesystem::path class_names_file;
  /// The share of the training images that is held out.
  double validation = 0;
  /// 0 for all.
  int64_t limit = 0;
  int64_t test_limit = 0;
  ImageLoaderOptions loader;
};

struct ImageRunConfig {
  /// The sections `model` and `data`, for complete_image_config. With `model.init`, they lack the
  /// defaults that the weights may replace.
  Json given;
  /// `model.classes`; nothing if the number is left to the weights or the data.
  std::optional<int64_t> classes;
  ImageDataConfig data;

  int64_t usual_classes() const { return data.format == ImageFormat::kFolders ? 1000 : 10; }
};

ImageRunConfig read_image_run_config(const Section& root);

/// The network and the preprocessing, but not the classes. What the config leaves out comes from
/// the initial weights, as far as they tell; either may be null.
ImageModelConfig complete_image_config(const ImageRunConfig& config, const ResNetConfig* network,
                                       const Preprocessing* preprocessing);

Json to_json(const Preprocessing& preprocessing);
Json to_json(const ResNetConfig& network);
/// Puts the config into a model file.
void describe_image_model(const ImageModelConfig& config, WeightFile& file);
/// Both read what that wrote. `source` names the file in errors.
ImageModelConfig read_image_model_config(const Section& root);
ImageModelConfig described_image_model(const WeightFile& file, const std::string& source);

}  // namespace shflbw
