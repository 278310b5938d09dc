#include <algorithm>
#include <cmath>
#include <limits>

#include <shflbw/prune/reconstruction/matrices.h>
#include <shflbw/prune/reconstruction/recording.h>

namespace shflbw::prune {

void Recording::add(const Key& key, const Tensor& sums) {
  constexpr float kLastCode = std::numeric_limits<uint16_t>::max();
  constexpr float kInfinity = std::numeric_limits<float>::infinity();
  const int64_t outputs = sums.dim(1);
  Call& call = calls_[key] = {codes_.size(), sums.dim(0), std::vector(outputs, kInfinity),
                              std::vector(outputs, NAN)};
  codes_.resize(codes_.size() + sums.size());
  // Such sums come back as NaN, which the fit reports with the layer's name.
  if (!all_finite(values_of(sums))) return;

  std::vector highest(outputs, -kInfinity);
  for (int64_t position = 0; position < call.positions; ++position) {
    const std::span row = row_of(sums, position);
    for (int64_t i = 0; i < outputs; ++i) {
      call.lowest[i] = std::min(call.lowest[i], row[i]);
      highest[i] = std::max(highest[i], row[i]);
    }
  }
  for (int64_t i = 0; i < outputs; ++i) {
    call.step[i] = std::max(highest[i] / kLastCode - call.lowest[i] / kLastCode,
                            std::numeric_limits<float>::min());
  }
  for (int64_t position = 0; position < call.positions; ++position) {
    const std::span row = row_of(sums, position);
    uint16_t* codes = codes_.data() + call.first_code + position * outputs;
    for (int64_t i = 0; i < outputs; ++i) {
      const float half_above = (row[i] - call.lowest[i]) / call.step[i] + 0.5F;
      codes[i] = static_cast<uint16_t>(std::min(half_above, kLastCode));
    }
  }
}

Tensor Recording::sums(const Key& key) const {
  const auto found = calls_.find(key);
  if (found == calls_.end()) return {};
  const Call& call = found->second;
  const int64_t outputs = std::ssize(call.step);
  Tensor sums = Tensor::empty({call.positions, outputs});
  for (int64_t position = 0; position < call.positions; ++position) {
    const std::span row = row_of(sums, position);
    const uint16_t* codes = codes_.data() + call.first_code + position * outputs;
    for (int64_t i = 0; i < outputs; ++i)
      row[i] = call.lowest[i] + static_cast<float>(codes[i]) * call.step[i];
  }
  return sums;
}

}  // namespace shflbw::prune
