#pragma once

// What the settings files of timm and transformers say of a ResNet, in both directions.

#include <map>
#include <string>
#include <vector>

#include <shflbw/tasks/image/image_config.h>
#include <shflbw/tasks/import/folder_settings.h>

namespace shflbw {

inline constexpr const char* kHubImageProcessor = "preprocessor_config.json";
/// Its member "image_processor" takes the place of that file.
inline constexpr const char* kHubProcessor = "processor_config.json";

/// The text of each settings file that a folder has, by its name.
using HubFiles = std::map<std::string, std::string>;

struct HubResNet {
  Preprocessing preprocessing;
  /// By label. It may have gaps.
  std::map<int64_t, std::string> class_names;
  ClassOutputs outputs = ClassOutputs::kSoftmax;
  /// The counts of classes that the files state, by their keys.
  std::map<std::string, int64_t> class_counts;
  /// What is not followed, in sentences for the user.
  std::vector<std::string> notes;

  /// Takes a list, or an object whose keys are the labels.
  void read_class_names(const JsonValue& names);
  /// Chooses `outputs` as transformers' pipeline for image classification does.
  void read_problem_type(FolderSettings& config, int64_t classes);
  /// Notes those keys of `file` that are not followed.
  void note_unfollowed(const FolderSettings& settings, std::string_view file);
};

/// The value of "problem_type" that says so, or null.
Json problem_type_of(ClassOutputs outputs);

/// Both libraries scale a side to its final length over the share that the crop keeps.
int64_t side_before_crop(int64_t side, double crop_share);

/// Both throw an InputError for a network that we cannot run.
HubResNet read_timm_files(const HubFiles& files);
HubResNet read_transformers_files(const HubFiles& files);

/// Each puts one part of `model` into the files, as nearly as the library can express it.
void write_timm_classes(const ImageModelConfig& model, HubFiles& files);
void write_timm_preprocessing(const Preprocessing& input, HubFiles& files);
void write_transformers_classes(const ImageModelConfig& model, HubFiles& files);
void write_transformers_preprocessing(const Preprocessing& input, HubFiles& files);

}  // namespace shflbw
