// The images of a cut without training.

#include <algorithm>
#include <ostream>
#include <sstream>

#include <shflbw/core/check.h>
#include <shflbw/data/images/split_folders.h>
#include <shflbw/tasks/image/image_task.h>

namespace shflbw {
namespace {

/// Nothing if the folder is not sorted into the model's classes, and then `log` says why.
std::optional<ImageSplits> read_labelled(const std::filesystem::path& folder, ImageFormat format,
                                         const ImageModelConfig& model, std::ostream& log) {
  const auto read = [&] {
    ImageSplits splits{.train = read_image_set(folder, format, ImageSplit::kTrain),
                       .test = read_image_set(folder, format, ImageSplit::kTest)};
    // The warnings do not apply if the images end up being used without labels.
    std::ostringstream warnings;
    splits.label_for(model, warnings);
    log << warnings.str();
    return splits;
  };
  if (format != ImageFormat::kFolders) return read();
  const auto is_folder = [](const auto& entry) {
    std::error_code broken_link;
    return entry.is_directory(broken_link);
  };
  if (std::ranges::none_of(visible_entries(folder), is_folder)) return std::nullopt;
  try {
    return read();
  } catch (const InputError& error) {
    log << "warning: the images are used without labels: " << error.what() << '\n';
    return std::nullopt;
  }
}

void label_with_predictions(ImageSet& set, const ImageModel& model,
                            const ImageLoaderOptions& options) {
  // Labels that number the examples show which of them a batch has skipped.
  ImageSet numbered = set;
  for (int32_t i = 0; i < numbered.size(); ++i) numbered.examples[i].label = i;
  ImageLoader loader(numbered, model.config().preprocessing, options);
  for (int64_t index = 0; index < loader.batch_count(); ++index) {
    const ImageBatch batch = loader.batch(0, index);
    if (batch.labels.size() == 0) continue;
    const Tensor logits = model.logits(batch.images).plain().to(Device::kCpu);
    for (int64_t row = 0; const int32_t number : batch.labels.to_vector<int32_t>()) {
      const std::span own(logits.data() + row++ * logits.dim(1), logits.dim(1));
      set.examples[number].label =
          static_cast<int32_t>(std::ranges::max_element(own) - own.begin());
    }
  }
}

/// Mild, since the dense model should see pictures like those that it will be given.
Augmentation variety_for(ImageSize size) {
  constexpr int64_t kSmallestToRescale = 64;
  const bool rescales = std::min(size.height, size.width) >= kSmallestToRescale;
  return {.crop = rescales ? Augmentation::Crop::kResized : Augmentation::Crop::kPadded,
          .padding = size.height / 8,
          .min_area = 0.6,
          .flip = true};
}

}  // namespace

Sample ImageModel::open_sample(const SampleRequest& request, std::ostream& log) const {
  constexpr int64_t kUsualCount = 1024;
  constexpr int64_t kUsualLimit = 10'000;
  if (request.data.empty() || !request.source.empty() || !request.references.empty()) {
    fail_input("this model classifies images: give --data FOLDER, not --source or --reference");
  }
  warn_unless_softmax(log);
  const ImageFormat format = detect_image_format(request.data);
  std::optional<ImageSplits> labelled = read_labelled(request.data, format, config_, log);
  const bool has_labels = labelled.has_value();
  ImageSplits splits = has_labels ? std::move(*labelled)
                                  : ImageSplits{.train = read_unlabelled_images(request.data)};

  splits.use = has_labels ? ImageSplits::Use::kLabelledSample : ImageSplits::Use::kUnlabelledSample;
  if (!has_labels) log_reading(splits.train, log);

  // The backward pass holds all of a batch's activations, so batches are small.
  const ImageLoaderOptions options{.batch_size = std::max<int64_t>(2, usual_batch_size() / 2),
                                   .bad_images = BadImages::kSkip};
  const int64_t calibrating = request.count > 0 ? request.count : kUsualCount;
  const int64_t count =
      std::max(calibrating, request.recovery_steps.value_or(0) * options.batch_size);
  const int64_t limit = request.limit > 0 ? request.limit : kUsualLimit;
  bool has_own_test = has_labels && !splits.has_one_source();
  std::set<size_t> seen;
  // Finding copies reads every file, so only those that may be used are kept.
  keep_at_most(splits.train, has_own_test ? count : 4 * (count + std::max(limit, kUsualLimit)));
  int64_t copies = drop_copies(splits.train, seen);
  if (has_own_test) {
    keep_at_most(splits.test, limit);
    copies += drop_copies(splits.test, seen);
    has_own_test = splits.test.size() > 0;
  }
  warn_of_copies(copies, request.data, log);
  if (!has_own_test) {
    if (split_role(splits.train.origin) == SplitRole::kTrain)
      splits.scored = ImageSplits::Scored::kTraining;
    splits.test = std::move(splits.train);
    splits.train =
        split_off(splits.test, calibration_share(splits.test.size(), copies, count, request.data));
    keep_at_most(splits.test, limit);
  }
  if (!has_labels) label_with_predictions(splits.test, *this, options);

  const TaskContext context{.log = log, .device = network_->device()};
  Sample sample{.has_answers = has_labels, .scored = splits.test.size()};
  if (request.recovery_steps) {
    constexpr int64_t kMostCompared = 512;
    ImageSplits pool = splits;
    pool.validation = pool.test;
    keep_at_most(pool.validation, kMostCompared);
    ImageLoaderOptions varied = options;
    varied.augmentation = variety_for(config_.preprocessing.size);
    sample.recovery = make_image_task(*this, std::move(pool), varied, context);
    keep_at_most(splits.train, calibrating);
  }
  sample.calibrating = splits.train.size();
  sample.task = make_image_task(*this, std::move(splits), options, context);
  return sample;
}

}  // namespace shflbw
