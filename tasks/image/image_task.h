#pragma once

#include <shflbw/tasks/image/image_model.h>
#include <shflbw/tasks/task.h>

namespace shflbw {

struct ImageSplits {
  ImageSet train;
  /// May be empty.
  ImageSet validation;
  ImageSet test;
  /// What the test images really are.
  enum class Scored : uint8_t { kTest, kValidation, kTraining };
  Scored scored = Scored::kTest;
  /// A sample's `train` only calibrates a cut.
  enum class Use : uint8_t { kRun, kLabelledSample, kUnlabelledSample };
  Use use = Use::kRun;

  /// Whether `train` and `test` were read from the same class folders, by whatever path.
  bool has_one_source() const;
  /// Gives `train` and `test` the model's labels, and logs what was chosen or left out.
  /// `advice` ends the error if the training set has classes that the model lacks.
  void label_for(const ImageModelConfig& model, std::ostream& log, std::string_view advice = {});
};

/// For a run that is to be scored on `train`. It names a held-out split that lies beside that.
void warn_of_training_score(const ImageSet& train, std::ostream& log);

/// A heading in a file of class names, or a lost folder, shows as a class without images.
void warn_of_classes_without_images(const ImageSet& train, std::ostream& log);

/// The sets have the labels of `model`, which outlives the task.
std::unique_ptr<Task> make_image_task(const ImageModel& model, ImageSplits splits,
                                      const ImageLoaderOptions& options,
                                      const TaskContext& context);

/// Image classification with ResNets.
ModelFamily image_family();

}  // namespace shflbw
