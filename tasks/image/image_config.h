#pragma once

// The keys of an image classifier, in a run's config and in a model file. See docs/images.md.

#include <filesystem>
#include <string>
#include <vector>

#include <shflbw/data/images/formats.h>
#include <shflbw/data/images/loader.h>
#include <shflbw/models/resnet.h>
#include <shflbw/tasks/config/config.h>

namespace shflbw {

/// All that a model file says of an image classifier.
struct ImageModelConfig {
  ResNetConfig network;
  Preprocessing preprocessing;
  /// Empty if the classes have only numbers.
  std::vector<std::string> class_names;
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
  ImageModelConfig model;
  /// False if the number of classes is left to the weights or the data.
  bool fixes_classes = false;
  ImageDataConfig data;
};

ImageRunConfig read_image_run_config(const Section& root);

Json to_json(const ImageModelConfig& config);
Json to_json(const Preprocessing& preprocessing);
Json to_json(const ResNetConfig& network);
/// Reads what to_json wrote.
ImageModelConfig read_image_model_config(const Section& root);

}  // namespace shflbw
