#include <algorithm>
#include <cmath>
#include <optional>
#include <ostream>
#include <utility>

#include <shflbw/core/check.h>
#include <shflbw/core/text/format.h>
#include <shflbw/tasks/image/image_classes.h>
#include <shflbw/tasks/image/image_model.h>
#include <shflbw/tasks/image/image_task.h>
#include <shflbw/tasks/import/resnet_shape.h>

namespace shflbw {
namespace {

class ImageTask final : public Task {
 public:
  ImageTask(const ImageModel& model, ImageSplits splits, const ImageLoaderOptions& options,
            const TaskContext& context)
      : model_(model),
        splits_(std::move(splits)),
        options_(options),
        device_(context.device),
        seed_(context.seed),
        skipped_in_training_(context.log),
        skipped_in_evaluation_(context.log) {
    open_training({});
  }

  std::string metric() const override { return "top1"; }
  std::string unit() const override { return "images"; }

  std::string description() const override {
    const ImageModelConfig& config = model_.config();
    const std::string classes = splits_.use == ImageSplits::Use::kUnlabelledSample
                                    ? "without labels"
                                    : "in " + format_count(config.network.classes) + " classes";
    return fmt::format("{} {}, at {} x {}", image_counts(), classes,
                       config.preprocessing.size.height, config.preprocessing.size.width);
  }

  int64_t batches_per_epoch() const override { return training_->batch_count(); }

  Batch training_batch(int64_t epoch, int64_t index, const BatchShare& share) override {
    if (share != share_) open_training(share);
    const ImageBatch batch = training_->batch(epoch, index);
    skipped_in_training_.note(batch);
    return batch.labels.size() > 0 ? on_device(batch) : Batch();
  }

  int64_t training_count(int64_t /*epoch*/, int64_t index, const BatchShare& share) override {
    if (share != share_) open_training(share);
    return training_->example_count(index);
  }

  bool has(Split split) const override {
    if (split == Split::kTest && splits_.scored == ImageSplits::Scored::kValidation) return false;
    return set_of(split).size() > 0;
  }

  std::string test_split_name() const override {
    return splits_.scored == ImageSplits::Scored::kTraining ? "train" : "test";
  }

  void for_each_validation_batch(const Ranks& ranks,
                                 const std::function<void(const Batch&)>& visit) override {
    if (!has(Split::kValidation)) return;
    ImageLoader loader(splits_.validation, model_.config().preprocessing,
                       divided_among(ranks, options_));
    for (int64_t index = 0; index < loader.batch_count(); ++index) {
      const ImageBatch batch = loader.batch(0, index);
      skipped_in_evaluation_.note(batch);
      if (batch.labels.size() > 0) visit(on_device(batch));
    }
  }

  Scores evaluate(Model& model, Split split, Ranks& ranks) override {
    Scores scores = dynamic_cast<ImageModel&>(model).score(set_of(split), options_, ranks,
                                                           skipped_in_evaluation_);
    const int64_t left_out = std::ssize(splits_.train.left_out);
    if (options_.bad_images == BadImages::kSkip || left_out > 0) {
      scores.details.set("skipped_in_training", skipped_in_training_.count(ranks) + left_out);
    }
    return scores;
  }

  Workload workload() override {
    // A training loader fills the batch even if files are skipped.
    ImageLoaderOptions options = for_training(options_, 0);
    options.batch_size = std::min(options.batch_size, model_.usual_batch_size());
    options.augmentation = {};
    ImageLoader loader(splits_.test, model_.config().preprocessing, options);
    return image_workload(loader.batch(0, 0).images.to(device_));
  }

 private:
  std::string image_counts() const {
    const std::string train = format_count(splits_.train.size());
    const std::string validation = format_count(splits_.validation.size());
    const std::string test = format_count(splits_.test.size());
    if (splits_.use != ImageSplits::Use::kRun)
      return fmt::format("{} calibration and {} scored pictures", train, test);
    if (splits_.scored == ImageSplits::Scored::kTraining)
      return fmt::format("{} training and no test images", train);
    if (splits_.scored == ImageSplits::Scored::kValidation)
      return fmt::format("{} training and {} validation images", train, validation);
    return fmt::format("{} training{} and {} test images", train,
                       has(Split::kValidation) ? ", " + validation + " validation" : "", test);
  }

  static ImageLoaderOptions for_training(ImageLoaderOptions options, uint64_t seed) {
    options.training = true;
    options.seed = derive_seed(seed, "images");
    return options;
  }

  void open_training(const BatchShare& share) {
    ImageLoaderOptions options = for_training(options_, seed_);
    options.rank = share.part;
    options.ranks = share.parts;
    options.stride = share.stride;
    training_.emplace(splits_.train, model_.config().preprocessing, options);
    share_ = share;
  }

  const ImageSet& set_of(Split split) const {
    return split == Split::kValidation ? splits_.validation : splits_.test;
  }

  Batch on_device(const ImageBatch& batch) const {
    return {[images = batch.images.to(device_)](Module& network) {
              return dynamic_cast<ResNet&>(network).forward(images);
            },
            batch.labels.to(device_), batch.labels.size()};
  }

  const ImageModel& model_;
  ImageSplits splits_;
  ImageLoaderOptions options_;
  Device device_;
  uint64_t seed_;
  BatchShare share_;
  std::optional<ImageLoader> training_;
  SkippedImages skipped_in_training_;
  SkippedImages skipped_in_evaluation_;
};

ImageSet hold_out(ImageSet& train, double share) {
  if (share == 0) return {};
  const int64_t count =
      std::max<int64_t>(1, std::llround(share * static_cast<double>(train.size())));
  if (count >= train.size()) {
    fail_input("data.validation holds out all {} training images; lower it", train.size());
  }
  return split_off(train, count);
}

// What the weights that a run starts from say about the model. Only a model file tells more than
// its network.
std::optional<ImageModelConfig> initial_image_config(const WeightFile* start) {
  if (start == nullptr) return std::nullopt;
  if (!is_model_file(*start)) {
    const std::optional<ResNetConfig> network = resnet_shape(start->tensors);
    if (!network) fail_input("the initial weights must be of a resnet; check model.type");
    return ImageModelConfig{*network};
  }
  ImageModelConfig stored = described_image_model(*start, "the initial weights");
  if (!start->tensors.contains("fc.weight")) stored.network.classes = 0;
  return stored;
}

// One line in place of a fault for each tensor.
void require_same_layers(const ResNetConfig& stored, const ResNetConfig& network) {
  if (stored.block != network.block || stored.depths != network.depths ||
      stored.widths != network.widths) {
    fail_input("the initial weights are those of another ResNet; give 'model' their keys: {}",
               to_json(stored).dump());
  }
}

class ImageSetup final : public TaskSetup {
 public:
  explicit ImageSetup(const Section& root) : config_(read_image_run_config(root)) {}

  std::unique_ptr<Model> make_model(const TaskContext& context) override {
    const std::optional<ImageModelConfig> initial = initial_image_config(context.start);
    const bool is_stored = initial && is_model_file(*context.start);
    ImageModelConfig model = complete_image_config(config_, initial ? &initial->network : nullptr,
                                                   is_stored ? &initial->preprocessing : nullptr);
    if (is_stored) require_same_layers(initial->network, model.network);
    if (is_stored && initial->preprocessing != model.preprocessing) {
      context.log << "warning: the config's preprocessing replaces that of the initial weights, "
                  << to_json(initial->preprocessing).dump() << '\n';
    }
    SettledClasses classes =
        settle_classes(config_, initial, [this] { return training_set_if_any(); }, context.log);
    model.network.classes = classes.count;
    model.class_names = std::move(classes.names);
    needs_new_classifier_ = classes.needs_new_classifier;
    keeps_trained_classifier_ = initial && !needs_new_classifier_;
    if (initial && keeps_trained_classifier_) model.outputs = initial->outputs;
    return std::make_unique<ImageModel>(std::move(model));
  }

  std::vector<std::string> new_tensors() const override {
    if (!needs_new_classifier_) return {};
    return {"fc.weight", "fc.bias"};
  }

  std::unique_ptr<Task> open(Model& model, const TaskContext& context) override {
    const auto& classifier = dynamic_cast<const ImageModel&>(model);
    classifier.warn_unless_softmax(context.log);
    return std::make_unique<ImageTask>(classifier, read_splits(classifier.config(), context.log),
                                       config_.data.loader, context);
  }

 private:
  const ImageSet* training_set_if_any() {
    try {
      if (!train_) train_ = read_training_set();
      return &*train_;
    } catch (const InputError&) {
      return nullptr;  // Importing needs no data, and open() meets the same fault again.
    }
  }

  ImageSet read_training_set() const {
    const ImageDataConfig& data = config_.data;
    if (!std::filesystem::is_directory(data.dir)) {
      fail_input("data.dir: {} folder; point it at the images with --set data.dir=FOLDER",
                 data.dir.empty() ? "the config gives no" : data.dir.string() + " is not a");
    }
    return read_image_set(data.dir, data.format, ImageSplit::kTrain);
  }

  std::string advice_on_other_classes(const ImageSet& train) const {
    if (!keeps_trained_classifier_) return "";
    if (!config_.data.class_names_file.empty())
      return ". Correct data.class_names, or leave it out";
    return fmt::format(". To train a new classifier instead, set 'model.classes: {}'",
                       train.class_count());
  }

  ImageSplits read_splits(const ImageModelConfig& model, std::ostream& log) {
    const ImageDataConfig& data = config_.data;
    ImageSplits splits{.train = train_ ? *std::exchange(train_, {}) : read_training_set()};
    splits.test = read_image_set(data.test_dir.empty() ? data.dir : data.test_dir, data.format,
                                 ImageSplit::kTest);
    splits.label_for(model, log, advice_on_other_classes(splits.train));
    warn_of_classes_without_images(splits.train, log);
    splits.validation = hold_out(splits.train, data.validation);
    if (splits.has_one_source() && data.validation > 0) {
      splits.test = splits.validation;
      splits.scored = ImageSplits::Scored::kValidation;
    } else if (splits.has_one_source()) {
      splits.scored = ImageSplits::Scored::kTraining;
      warn_of_training_score(splits.train, log);
    }
    keep_at_most(splits.train, data.limit);
    keep_at_most(splits.test, data.test_limit);
    return splits;
  }

  ImageRunConfig config_;
  /// Kept from make_model for open, since listing a large set takes a while.
  std::optional<ImageSet> train_;
  bool needs_new_classifier_ = false;
  bool keeps_trained_classifier_ = false;
};

}  // namespace

std::unique_ptr<Task> make_image_task(const ImageModel& model, ImageSplits splits,
                                      const ImageLoaderOptions& options,
                                      const TaskContext& context) {
  return std::make_unique<ImageTask>(model, std::move(splits), options, context);
}

ModelFamily image_family() {
  return {{"resnet"},
          [](const std::string& /*type*/, const Section& root) -> std::unique_ptr<TaskSetup> {
            return std::make_unique<ImageSetup>(root);
          },
          [](const std::string& /*type*/, const Section& root,
             const WeightFile& /*file*/) -> std::function<std::unique_ptr<Model>()> {
            return [config = read_image_model_config(root)] {
              return std::make_unique<ImageModel>(config);
            };
          }};
}

}  // namespace shflbw
