#include <algorithm>
#include <atomic>
#include <functional>
#include <numeric>
#include <set>

#include <shflbw/core/check.h>
#include <shflbw/data/images/loader.h>

namespace shflbw {
namespace {

bool needs_decoding_or_scaling(const ImageSet& set, const Preprocessing& preprocessing) {
  const Image& first = set.examples.front().image;
  return !first.pixels || first.size != preprocessing.size;
}

// Not OpenMP: these threads run beside its pool and must not spin against it.
void share_among_threads(int threads, int64_t count, const std::function<void(int64_t)>& work) {
  std::atomic<int64_t> next = 0;
  const auto drain = [&] {
    for (int64_t i = next++; i < count; i = next++) work(i);
  };
  std::vector<std::future<void>> helpers;
  for (int64_t i = 1; i < std::min<int64_t>(threads, count); ++i) {
    helpers.push_back(std::async(std::launch::async, drain));
  }
  drain();
  for (auto& helper : helpers) helper.get();
}

// Looks through the set for more faults, so that one round of repairs can be enough.
[[noreturn]] void fail_on_bad_images(const ImageSet& set, const std::vector<std::string>& met) {
  constexpr int64_t kMaxChecked = 10'000;
  constexpr size_t kMaxListed = 50;
  std::set<std::string> faults(met.begin(), met.end());
  for (int64_t i = 0; i < std::min(set.size(), kMaxChecked) && faults.size() < kMaxListed; ++i) {
    try {
      check_image(set.examples[i].file);
    } catch (const InputError& error) {
      faults.emplace(error.what());
    }
  }
  std::string list;
  for (const std::string& fault : faults) list += "\n  " + fault;
  const bool complete = set.size() <= kMaxChecked && faults.size() < kMaxListed;
  fail_input(
      "cannot read these images{}:{}\nRepair or remove them, or skip them: 'data.bad_images: skip' "
      "in a run, --skip-unreadable in eval",
      complete ? "" : ", and perhaps others", list);
}

}  // namespace

ImageLoader::ImageLoader(const ImageSet& set, Preprocessing preprocessing,
                         ImageLoaderOptions options)
    : set_(set), preprocessing_(std::move(preprocessing)), options_(options), order_(set.size()) {
  require(set.size() > 0 && options.batch_size > 0, "a loader needs images and a batch size");
  require(0 <= options.rank && options.rank < options.ranks, "there is no rank {} among {}",
          options.rank, options.ranks);
  uses_workers_ = needs_decoding_or_scaling(set, preprocessing_);
  if (options_.workers == 0) options_.workers = thread_count();
  if (!options_.training) options_.augmentation = {};
}

int64_t ImageLoader::batch_count() const {
  const int64_t count = ceil_div(set_.size(), options_.batch_size);
  const bool ends_with_one = count > 1 && set_.size() % options_.batch_size == 1;
  return options_.training && ends_with_one ? count - 1 : count;
}

ImageBatch ImageLoader::batch(int64_t epoch, int64_t index) {
  require(epoch >= 0 && 0 <= index && index < batch_count(), "there is no batch {} in epoch {}",
          index, epoch);
  const Position position = {epoch, index};
  ImageBatch batch = prefetched_.valid() && prefetched_position_ == position
                         ? prefetched_.get()
                         : assemble(epoch, examples_at(position));
  if (options_.bad_images == BadImages::kStop && !batch.skipped.empty()) {
    fail_on_bad_images(set_, batch.skipped);
  }
  if (uses_workers_) prefetch_after(position);
  return batch;
}

void ImageLoader::prefetch_after(Position position) {
  const auto [epoch, index] = position;
  const bool ends_epoch = index + options_.stride >= batch_count();
  if (ends_epoch && !options_.training) return;
  prefetched_position_ = ends_epoch ? Position{epoch + 1, index % options_.stride}
                                    : Position{epoch, index + options_.stride};
  prefetched_ = std::async(std::launch::async, &ImageLoader::assemble, this,
                           prefetched_position_.first, examples_at(prefetched_position_));
}

std::vector<int64_t> ImageLoader::examples_at(Position position) {
  const auto [epoch, index] = position;
  if (order_epoch_ != epoch) {
    std::iota(order_.begin(), order_.end(), 0);
    if (options_.training) {
      Random(derive_seed(derive_seed(options_.seed, "order"), epoch)).shuffle(order_);
    }
    order_epoch_ = epoch;
  }
  const auto [begin, end] = part_of(index);
  return {order_.begin() + begin, order_.begin() + end};
}

std::pair<int64_t, int64_t> ImageLoader::part_of(int64_t index) const {
  const int64_t first = index * options_.batch_size;
  const int64_t count = std::min(options_.batch_size, set_.size() - first);
  return {first + count * options_.rank / options_.ranks,
          first + count * (options_.rank + 1) / options_.ranks};
}

int64_t ImageLoader::example_count(int64_t index) const {
  const auto [begin, end] = part_of(index);
  return end - begin;
}

// Returns the label of what was written to `input`, if anything was.
std::optional<int32_t> ImageLoader::load(int64_t epoch, int64_t example, float* input,
                                         std::vector<std::string>& faults) const {
  const uint64_t seed = derive_seed(derive_seed(options_.seed, epoch), example);
  const bool substitutes = options_.training && options_.bad_images == BadImages::kSkip;
  for (int64_t tried = 0; tried < set_.size(); ++tried) {
    const auto& [label, image, file] = set_.examples[(example + tried) % set_.size()];
    try {
      preprocess(image.pixels ? image : read_image(file, preprocessing_.exif), preprocessing_,
                 input, options_.augmentation, seed);
      return label;
    } catch (const InputError& error) {
      faults.emplace_back(error.what());
    }
    if (!substitutes) return std::nullopt;
  }
  fail_input("{}: no image can be read, such as {}", set_.origin.string(), faults.front());
}

ImageBatch ImageLoader::assemble(int64_t epoch, const std::vector<int64_t>& examples) const {
  const int64_t count = std::ssize(examples);
  const int64_t stride = preprocessing_.input_values();
  const Tensor images = Tensor::empty(
      {count, preprocessing_.size.height, preprocessing_.size.width, preprocessing_.channels()});
  float* inputs = images.data();
  std::vector<std::optional<int32_t>> loaded(count);
  std::vector<std::vector<std::string>> faults(count);
  share_among_threads(uses_workers_ ? options_.workers : 1, count, [&](int64_t i) {
    loaded[i] = load(epoch, examples[i], inputs + i * stride, faults[i]);
  });

  std::vector<int32_t> labels;
  std::vector<std::string> skipped;
  for (int64_t i = 0; i < count; ++i) {
    skipped.insert(skipped.end(), faults[i].begin(), faults[i].end());
    const std::optional<int32_t> label = loaded[i];
    if (!label) continue;
    const int64_t slot = std::ssize(labels);
    if (slot != i) std::copy_n(inputs + i * stride, stride, inputs + slot * stride);
    labels.push_back(*label);
  }
  return {images.slice(0, std::ssize(labels)), Tensor::from(labels), std::move(skipped)};
}

}  // namespace shflbw
