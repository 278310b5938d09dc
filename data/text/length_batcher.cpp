#include <algorithm>
#include <map>

#include <shflbw/core/random.h>
#include <shflbw/data/text/length_batcher.h>

namespace shflbw {
namespace {

/// Orders by the longer side, then by the difference of the sides. The direction of the second
/// alternates, so that neighbours are close on both sides even where the longer one steps up.
std::pair<int32_t, int32_t> length_order(PairLengths lengths) {
  const int32_t longer = std::max(lengths.source, lengths.target);
  const int32_t difference = lengths.source - lengths.target;
  return {longer, longer % 2 == 0 ? difference : -difference};
}

}  // namespace

LengthBatcher::LengthBatcher(const std::vector<PairLengths>& lengths, int64_t max_tokens) {
  std::map<std::pair<int32_t, int32_t>, std::vector<int32_t>> runs;
  for (int32_t pair = 0; pair < std::ssize(lengths); ++pair) {
    runs[length_order(lengths[pair])].push_back(pair);
  }
  int64_t placed = 0;
  int64_t in_batch = 0;
  for (auto& [order, run] : runs) {
    for (size_t i = 0; i < run.size(); ++i, ++placed, ++in_batch) {
      if (in_batch > 0 && (in_batch + 1) * order.first > max_tokens) {
        batch_ends_.push_back(placed);
        in_batch = 0;
      }
    }
    runs_.push_back(std::move(run));
  }
  if (in_batch > 0) batch_ends_.push_back(placed);
}

std::vector<LengthBatcher::Batch> LengthBatcher::batches(uint64_t seed, int64_t epoch) const {
  Random random(derive_seed(derive_seed(seed, "text batches"), epoch));
  std::vector<int32_t> order;
  for (std::vector<int32_t> run : runs_) {
    random.shuffle(run);
    order.insert(order.end(), run.begin(), run.end());
  }
  std::vector<Batch> result;
  int64_t begin = 0;
  for (const int64_t end : batch_ends_) {
    result.emplace_back(order.begin() + begin, order.begin() + end);
    begin = end;
  }
  random.shuffle(result);
  return result;
}

}  // namespace shflbw
