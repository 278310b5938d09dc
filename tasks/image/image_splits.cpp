#include <ostream>

#include <fmt/core.h>

#include <shflbw/core/check.h>
#include <shflbw/core/text/format.h>
#include <shflbw/core/text/near_names.h>
#include <shflbw/data/images/split_folders.h>
#include <shflbw/tasks/image/image_task.h>

namespace shflbw {

bool ImageSplits::has_one_source() const {
  std::error_code absent;
  return !test.examples.empty() && !test.examples.front().image.pixels &&
         equivalent(train.origin, test.origin, absent);
}

void ImageSplits::label_for(const ImageModelConfig& model, std::ostream& log,
                            std::string_view advice) {
  log_reading(train, log);
  log_reading(test, log, train);
  try {
    relabel(train, model.class_names, model.network.classes, log);
  } catch (const InputError& error) {
    fail_input("{}{}", error.what(), advice);
  }
  // Matched by themselves, the test folders could get other labels than the same training folders.
  relabel(test, train.class_names, model.network.classes, log);
}

void warn_of_training_score(const ImageSet& train, std::ostream& log) {
  std::string advice = "set data.test_dir or data.validation";
  if (split_role(train.origin) == SplitRole::kTrain) {
    std::error_code unreadable;
    for (const auto& beside :
         std::filesystem::directory_iterator(folder_above(train.origin), unreadable)) {
      const SplitRole role = split_role(beside);
      if ((role == SplitRole::kValidation || role == SplitRole::kTest) &&
          beside.is_directory(unreadable) && !equivalent(beside, train.origin, unreadable)) {
        advice = fmt::format("set data.dir={} to use the split beside it, or set data.validation",
                             folder_above(train.origin).string());
      }
    }
  }
  log << fmt::format(
      "warning: there is no val folder, so accuracy is measured on the training images in {}; {}\n",
      printable_text(train.origin.string()), printable_text(advice));
}

void warn_of_classes_without_images(const ImageSet& train, std::ostream& log) {
  std::vector<bool> has_images(train.class_names.size());
  if (has_images.empty()) return;
  for (const ImageSet::Example& example : train.examples) has_images[example.label] = true;
  std::vector<std::string> absent;
  for (size_t label = 0; label < has_images.size(); ++label) {
    if (!has_images[label]) absent.push_back(train.class_names[label]);
  }
  if (absent.empty()) return;
  log << fmt::format("warning: {} has no images of {} of the model's {} classes: {}\n",
                     printable_text(train.origin.string()), absent.size(), has_images.size(),
                     some_of(absent));
}

}  // namespace shflbw
