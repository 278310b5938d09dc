#include <algorithm>

#include <shflbw/tasks/text/text_batch.h>
#include <shflbw/tasks/text/translator.h>

namespace shflbw {

void TextBatchBuilder::add(std::span<const int32_t> source, std::span<const int32_t> target) {
  sources_.push_back(encoder_input(source, special_));
  std::ranges::copy(target, std::back_inserter(inputs_.emplace_back(1, special_.start)));
  labels_.emplace_back(target.begin(), target.end()).push_back(special_.end);
}

std::pair<int64_t, int64_t> TextBatchBuilder::range_of(int part, int parts) const {
  return {std::ssize(sources_) * part / parts, std::ssize(sources_) * (part + 1) / parts};
}

int64_t TextBatchBuilder::label_count(int part, int parts) const {
  const auto [begin, end] = range_of(part, parts);
  int64_t count = 0;
  for (int64_t i = begin; i < end; ++i) count += std::ssize(labels_[i]);
  return count;
}

Batch TextBatchBuilder::part(int part, int parts, Device device) const {
  const std::pair<int64_t, int64_t> range = range_of(part, parts);
  if (range.first == range.second) return {};
  // A part keeps the padding of the whole batch, which the refit sees among a layer's inputs.
  const auto own = [&](const TokenBatch& whole) {
    const auto [begin, end] = range;
    return TokenBatch{whole.ids.slice(begin, end), whole.lengths.slice(begin, end)}.to(device);
  };
  return {
      .forward =
          [source = own(TokenBatch::from(sources_)), target = own(TokenBatch::from(inputs_))](
              Module& network) { return dynamic_cast<Seq2Seq&>(network).forward(source, target); },
      .labels = own(TokenBatch::from(labels_, -1)).ids,
      .count = label_count(part, parts)};
}

}  // namespace shflbw
