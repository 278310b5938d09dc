#include <shflbw/core/cpu/decoding/decoding.h>
#include <shflbw/core/loops.h>
#include <shflbw/core/ops/softmax_terms.h>
#include <shflbw/core/ops/top_tokens.h>

namespace shflbw {
namespace {

// Keeps the maximum of each chunk of a row, so that a pick rescans one chunk and not the
// vocabulary.
struct PickTopTokens {
  static constexpr int64_t kChunk = 256;
  const float* logits;
  const float* penalties;
  int64_t vocabulary;
  int64_t chunks;
  int64_t count;
  int32_t always;
  float* chunk_maxima;  // [rows, chunks]
  int32_t* ids;
  float* log_probabilities;

  /// The lowest i whose value(i) is `wanted`, or 0. Negated indices let max() find it.
  template <class Lanes, class Value>
  SHFLBW_HOST_DEVICE static int32_t find(Lanes lanes, int64_t size, float wanted, Value value) {
    const float negated = lanes.max(size, [&](int64_t i) {
      return value(i) == wanted ? -static_cast<float>(static_cast<int32_t>(i)) : -math::kInfinity;
    });
    return negated == -math::kInfinity ? 0 : static_cast<int32_t>(-negated);
  }

  SHFLBW_HOST_DEVICE int64_t chunk_size(int64_t chunk) const {
    return chunk + 1 < chunks ? kChunk : vocabulary - chunk * kChunk;
  }

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t row, Lanes lanes) const {
    const float* scores = logits + row * vocabulary;
    float* maxima = chunk_maxima + row * chunks;
    const int64_t first = row * (count + 1);
    const float log_total = log_sum_exp(lanes, vocabulary, [&](int64_t i) { return scores[i]; });
    for (int64_t chunk = 0; chunk < chunks; ++chunk) {
      const int64_t left = chunk * kChunk;
      const float best = lanes.max(
          chunk_size(chunk), [&](int64_t i) { return scores[left + i] + penalties[left + i]; });
      lanes.once([&] { maxima[chunk] = best; });
    }
    float last_score = math::kInfinity;
    int32_t last_id = -1;
    for (int64_t rank = 0; rank < count; ++rank) {
      const auto chunk_maximum = [&](int64_t chunk) { return maxima[chunk]; };
      const float best = lanes.max(chunks, chunk_maximum);
      const int64_t chunk = find(lanes, chunks, best, chunk_maximum);
      const int64_t left = chunk * kChunk;
      // Picks come in falling order, so whatever ranks after the last one is still free.
      const auto remaining = [&](int64_t i) {
        const float score = scores[left + i] + penalties[left + i];
        const float tied = static_cast<int32_t>(left + i) > last_id ? score : -math::kInfinity;
        return score < last_score ? score : (score == last_score ? tied : -math::kInfinity);
      };
      last_id = static_cast<int32_t>(left) + find(lanes, chunk_size(chunk), best, remaining);
      last_score = best;
      const float next = lanes.max(chunk_size(chunk), remaining);
      lanes.once([&] {
        maxima[chunk] = next;
        ids[first + rank] = last_id;
        log_probabilities[first + rank] = best - log_total;
      });
    }
    lanes.once([&] {
      ids[first + count] = always;
      log_probabilities[first + count] = scores[always] - log_total;
    });
  }
};

}  // namespace

TopTokens top_tokens(const Tensor& logits, const Tensor& penalties, int64_t count, int32_t always) {
  const Device device = logits.device();
  const int64_t rows = logits.rows();
  const int64_t vocabulary = logits.dim(-1);
  require(penalties.size() == vocabulary && always >= 0 && always < vocabulary,
          "top_tokens: penalties {} or token {} do not fit logits {}", penalties.shape(), always,
          logits.shape());
  TopTokens top{Tensor::empty({rows, count + 1}, device, DType::kI32),
                Tensor::empty({rows, count + 1}, device)};
  if (device == Device::kCpu) {
    cpu::pick_top_tokens({logits.data(), penalties.data(), vocabulary, count, always,
                          top.ids.data<int32_t>(), top.log_probabilities.data()},
                         rows);
    return top;
  }
  const int64_t chunks = ceil_div(vocabulary, PickTopTokens::kChunk);
  const Tensor maxima = Tensor::empty({rows, chunks}, device);
  for_each_row(device, rows, 4 * vocabulary,
               PickTopTokens{logits.data(), penalties.data(), vocabulary, chunks, count, always,
                             maxima.data(), top.ids.data<int32_t>(), top.log_probabilities.data()});
  return top;
}

}  // namespace shflbw
