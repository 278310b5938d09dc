#pragma once

#include <future>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include <shflbw/data/images/image_set.h>
#include <shflbw/data/images/preprocess.h>

namespace shflbw {

/// Host tensors.
struct ImageBatch {
  Tensor images;  // f32 [N, H, W, C]
  Tensor labels;  // i32 [N]
  /// The path and the fault of each file that was skipped.
  std::vector<std::string> skipped;
};

/// What happens on a file that cannot be decoded.
enum class BadImages : uint8_t { kStop, kSkip };

struct ImageLoaderOptions {
  /// Of all ranks together.
  int64_t batch_size = 128;
  /// Training shuffles each epoch, augments, and puts another image in the place of a skipped one.
  /// Evaluation keeps the order and leaves skipped images out.
  bool training = false;
  uint64_t seed = 0;
  Augmentation augmentation;
  BadImages bad_images = BadImages::kStop;
  /// Decoding threads; 0 takes thread_count().
  int workers = 0;
  /// This loader gives part `rank` of each batch cut into `ranks` parts. A part may be empty.
  int rank = 0;
  int ranks = 1;
  /// The caller takes one batch in this many, which tells what to decode next.
  int64_t stride = 1;
};

/// A batch depends on the options, the epoch and its index alone, so a run can resume anywhere.
/// While one is in use, background threads decode the next. Use a loader from one thread.
class ImageLoader {
 public:
  /// `set` must outlive the loader.
  ImageLoader(const ImageSet& set, Preprocessing preprocessing, ImageLoaderOptions options);
  ImageLoader(const ImageLoader&) = delete;
  ImageLoader& operator=(const ImageLoader&) = delete;

  /// In an epoch. The last batch may be short; training drops it if it has a single image, on which
  /// batch norm has no variance.
  int64_t batch_count() const;
  ImageBatch batch(int64_t epoch, int64_t index);
  /// Of this loader's part of a batch. Only in evaluation can the batch have fewer images.
  int64_t example_count(int64_t index) const;

 private:
  using Position = std::pair<int64_t, int64_t>;  // epoch, index

  /// The range of this loader's part of a batch in the epoch's order.
  std::pair<int64_t, int64_t> part_of(int64_t index) const;
  std::vector<int64_t> examples_at(Position position);
  ImageBatch assemble(int64_t epoch, const std::vector<int64_t>& examples) const;
  std::optional<int32_t> load(int64_t epoch, int64_t example, float* input,
                              std::vector<std::string>& faults) const;
  void prefetch_after(Position position);

  const ImageSet& set_;
  Preprocessing preprocessing_;
  ImageLoaderOptions options_;
  /// False for images that are in memory at the input size: a thread costs more than they do.
  bool uses_workers_;
  std::vector<int64_t> order_;
  int64_t order_epoch_ = -1;
  Position prefetched_position_;
  /// Last, so that its destructor waits for the workers before the rest is destroyed.
  std::future<ImageBatch> prefetched_;
};

}  // namespace shflbw
