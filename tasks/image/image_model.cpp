#include <algorithm>
#include <cmath>
#include <ostream>
#include <sstream>

#include <shflbw/core/check.h>
#include <shflbw/core/text/format.h>
#include <shflbw/data/images/split_folders.h>
#include <shflbw/tasks/image/image_classes.h>
#include <shflbw/tasks/image/image_model.h>

namespace shflbw {

void SkippedImages::note(const ImageBatch& batch) {
  for (const std::string& fault : batch.skipped) {
    if (faults_.insert(fault).second)
      log_ << fmt::format("warning: skipped {}\n", printable_text(fault));
  }
}

int64_t SkippedImages::count(Ranks& ranks) const {
  std::string own;
  for (const std::string& fault : faults_) own += fault + '\0';
  std::set<std::string> all;
  for (const std::string& faults : ranks.gather(own)) {
    std::istringstream list(faults);
    for (std::string fault; std::getline(list, fault, '\0');) all.insert(fault);
  }
  return std::ssize(all);
}

ImageLoaderOptions divided_among(const Ranks& ranks, ImageLoaderOptions options) {
  options.rank = ranks.rank();
  options.ranks = ranks.size();
  return options;
}

ImageModel::ImageModel(ImageModelConfig config)
    : config_(std::move(config)), network_(std::make_unique<ResNet>(config_.network)) {}

std::string ImageModel::class_name(int32_t label) const {
  return config_.class_names.empty() ? std::to_string(label) : config_.class_names.at(label);
}

void ImageModel::name_classes(const std::filesystem::path& file, std::ostream& log) {
  const ImageRunConfig request{.data = {.class_names_file = file}};
  config_.class_names = settle_classes(request, config_, [] { return nullptr; }, log).names;
}

void ImageModel::warn_unless_softmax(std::ostream& log) const {
  if (config_.outputs == ClassOutputs::kSoftmax) return;
  log << "warning: this model's outputs are no softmax, but they are fitted and scored as one, "
         "which "
         "sees only their differences; shflbw.torch.compress takes a score of your own\n";
}

Tensor ImageModel::logits(const Tensor& images) const {
  const NoGrad no_grad;
  return network_->forward(images.to(network_->device())).value();
}

std::vector<ClassProbability> ImageModel::classify(const Image& image, int64_t top) const {
  const Preprocessing& input = config_.preprocessing;
  const Tensor batch = Tensor::empty({1, input.size.height, input.size.width, input.channels()});
  preprocess(image, input, batch.data());
  return likeliest_classes(logits(batch).to_vector(), top, config_.outputs);
}

Scores ImageModel::score(const ImageSet& set, const ImageLoaderOptions& options, Ranks& ranks,
                         SkippedImages& skipped) const {
  ImageLoader loader(set, config_.preprocessing, divided_among(ranks, options));
  double own_count = 0;
  double own_first = 0;
  double own_among_five = 0;
  for (int64_t index = 0; index < loader.batch_count(); ++index) {
    const ImageBatch batch = loader.batch(0, index);
    skipped.note(batch);
    if (batch.labels.size() == 0) continue;
    const Tensor outputs = logits(batch.images);
    own_count += static_cast<double>(batch.labels.size());
    own_first += static_cast<double>(count_top_k(outputs, batch.labels, 1));
    own_among_five += static_cast<double>(count_top_k(outputs, batch.labels, 5));
  }
  const std::vector<double> sums = ranks.sum({own_count, own_first, own_among_five});
  const auto count = static_cast<int64_t>(sums[0]);
  const auto first = static_cast<int64_t>(sums[1]);
  const auto among_five = static_cast<int64_t>(sums[2]);
  if (count == 0) fail_input("{}: none of the images can be read", set.origin.string());

  const double top1 = 100.0 * static_cast<double>(first) / static_cast<double>(count);
  const double top5 = 100.0 * static_cast<double>(among_five) / static_cast<double>(count);
  const int64_t left_out = set.size() - count + std::ssize(set.left_out);
  return {top1,
          Json::object({{"top1", top1},
                        {"top5", top5},
                        {"count", count},
                        {"correct", first},
                        {"skipped", left_out}}),
          fmt::format("top-1 {:.2f}%, top-5 {:.2f}% ({} of {} images right{})\n", top1, top5,
                      format_count(first), format_count(count),
                      left_out > 0 ? fmt::format("; {} more skipped", left_out) : "")};
}

int64_t ImageModel::usual_batch_size() const {
  constexpr int64_t kPixels = int64_t{16} * 224 * 224;
  const ImageSize size = config_.preprocessing.size;
  return std::clamp<int64_t>(kPixels / (size.height * size.width), 1, 128);
}

void ImageModel::describe(WeightFile& file) const {
  describe_image_model(config_, file);
}

Scores ImageModel::evaluate(const EvalRequest& request, Ranks& ranks, std::ostream& log) {
  const bool asks_for_translation = !request.source.empty() || !request.references.empty() ||
                                    request.beam > 0 || !request.tokenize.empty() ||
                                    request.lowercase;
  if (request.data.empty() || asks_for_translation) {
    fail_input("this model classifies images: give --data PATH, and no option for translation");
  }
  ImageSet set = read_image_set(request.data, detect_image_format(request.data), ImageSplit::kTest);
  // Every rank reads the same folders, and one says so.
  std::ostream once(ranks.is_first() ? log.rdbuf() : nullptr);
  log_reading(set, once);
  if (set.origin != request.data && split_role(set.origin) == SplitRole::kTrain) {
    once << fmt::format(
        "warning: there is no val folder, so the training images in {} are scored\n",
        printable_text(set.origin.string()));
  }
  relabel(set, config_.class_names, config_.network.classes, once);
  if (request.limit > 0) set.examples.resize(std::min(request.limit, set.size()));
  SkippedImages skipped(log);
  return score(set,
               {.batch_size =
                    request.batch_size > 0 ? request.batch_size : usual_batch_size() * ranks.size(),
                .bad_images = request.skip_unreadable ? BadImages::kSkip : BadImages::kStop},
               ranks, skipped);
}

Workload ImageModel::workload(int64_t batch_size) const {
  const Preprocessing& input = config_.preprocessing;
  const Shape shape = {batch_size > 0 ? batch_size : usual_batch_size(), input.size.height,
                       input.size.width, input.channels()};
  return image_workload(Random(0).normal_tensor(shape).to(network_->device()));
}

// Overlapping patches of all sizes and colours have about the edges and the spectrum of
// photographs, which noise has not.
Workload ImageModel::lifelike_workload() const {
  constexpr int64_t kPictures = 4;
  constexpr int kPatches = 300;
  const auto [height, width] = config_.preprocessing.size;
  const int64_t channels = config_.preprocessing.channels();
  const Tensor images = Tensor::zeros({kPictures, height, width, channels});
  Random random(0);
  for (int64_t picture = 0; picture < kPictures; ++picture) {
    for (int patch = 0; patch < kPatches; ++patch) {
      const auto stretch = [&](int64_t extent) {
        const auto length =
            static_cast<int64_t>(random.uniform(0.3, 1.5) * static_cast<double>(extent) /
                                 std::sqrt(patch + 1)) +
            1;
        const int64_t start = random.below(extent + length) - length;
        return std::pair{std::max<int64_t>(start, 0), std::min(extent, start + length)};
      };
      const auto [top, bottom] = stretch(height);
      const auto [left, right] = stretch(width);
      const double brightness = random.uniform(-1.5, 1.5);
      const std::vector<float> colour =
          random.uniform_tensor({channels}, brightness - 0.5, brightness + 0.5).to_vector();
      for (int64_t y = top; y < bottom; ++y) {
        for (int64_t x = left; x < right; ++x)
          std::ranges::copy(colour,
                            images.data() + ((picture * height + y) * width + x) * channels);
      }
    }
  }
  return image_workload(images);
}

Workload image_workload(const Tensor& images) {
  return {fmt::format("{} image{} of {} x {}", images.dim(0), images.dim(0) == 1 ? "" : "s",
                      images.dim(1), images.dim(2)),
          // Fetching the logits waits for the device.
          [images](Model& model) { dynamic_cast<ImageModel&>(model).logits(images).to_vector(); }};
}

}  // namespace shflbw
