#pragma once

#include <memory>
#include <set>
#include <string>

#include <shflbw/data/metrics/top_k.h>
#include <shflbw/tasks/image/image_config.h>
#include <shflbw/tasks/model.h>

namespace shflbw {

/// Warns once of each file that a loader skips.
class SkippedImages {
 public:
  explicit SkippedImages(std::ostream& log) : log_(log) {}

  void note(const ImageBatch& batch);
  /// The files that any of the ranks has skipped.
  int64_t count(Ranks& ranks) const;

 private:
  std::ostream& log_;
  std::set<std::string> faults_;
};

/// A ResNet with its preprocessing and class names.
class ImageModel final : public Model {
 public:
  explicit ImageModel(ImageModelConfig config);

  const ImageModelConfig& config() const { return config_; }
  /// The label's number if the classes have no names.
  std::string class_name(int32_t label) const;

  /// Gives the outputs the names in a file of class names, as data.class_names does.
  void name_classes(const std::filesystem::path& file, std::ostream& log);
  /// Training, reconstruction and scores all take the classes to exclude each other.
  void warn_unless_softmax(std::ostream& log) const;

  /// Preprocessed images [N, H, W, C], on any device, to logits [N, classes].
  Tensor logits(const Tensor& images) const;
  std::vector<ClassProbability> classify(const Image& image, int64_t top) const;
  /// Top-1 and top-5 on a set that has this model's labels.
  Scores score(const ImageSet& set, const ImageLoaderOptions& options, Ranks& ranks,
               SkippedImages& skipped) const;
  /// A batch that keeps the kernels busy without taking much memory.
  int64_t usual_batch_size() const;

  Module& network() const override { return *network_; }
  void describe(WeightFile& file) const override;
  Scores evaluate(const EvalRequest& request, Ranks& ranks, std::ostream& log) override;
  Sample open_sample(const SampleRequest& request, std::ostream& log) const override;
  Workload workload(int64_t batch_size) const override;
  Workload lifelike_workload() const override;

 private:
  ImageModelConfig config_;
  std::unique_ptr<ResNet> network_;
};

/// The options with which a loader gives this rank's part of each batch.
ImageLoaderOptions divided_among(const Ranks& ranks, ImageLoaderOptions options);

/// Classifying `images`, which are on the model's device.
Workload image_workload(const Tensor& images);

}  // namespace shflbw
