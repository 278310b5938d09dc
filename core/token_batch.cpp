#include <algorithm>

#include <shflbw/core/token_batch.h>

namespace shflbw {

TokenBatch TokenBatch::from(const std::vector<TokenIds>& sentences, int32_t padding) {
  std::vector<int32_t> lengths;
  lengths.reserve(sentences.size());
  for (const TokenIds& sentence : sentences) {
    lengths.push_back(static_cast<int32_t>(sentence.size()));
  }
  const int64_t longest = lengths.empty() ? 0 : std::ranges::max(lengths);
  const Tensor ids = Tensor::empty({std::ssize(sentences), longest}, Device::kCpu, DType::kI32);
  auto* row = ids.data<int32_t>();
  for (const TokenIds& sentence : sentences) {
    std::fill(std::ranges::copy(sentence, row).out, row + longest, padding);
    row += longest;
  }
  return {ids, Tensor::from(lengths)};
}

}  // namespace shflbw
