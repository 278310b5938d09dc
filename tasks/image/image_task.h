#pragma once

#include <shflbw/tasks/image/image_model.h>
#include <shflbw/tasks/task.h>

namespace shflbw {

struct ImageSplits {
  ImageSet train;
  /// May be empty.
  ImageSet validation;
  ImageSet test;
};

/// The sets have the labels of `model`, which outlives the task.
std::unique_ptr<Task> make_image_task(const ImageModel& model, ImageSplits splits,
                                      const ImageLoaderOptions& options,
                                      const TaskContext& context);

/// Image classification with ResNets.
ModelFamily image_family();

}  // namespace shflbw
