#include <algorithm>
#include <cmath>
#include <numeric>

#include <shflbw/core/backend.h>
#include <shflbw/core/check.h>
#include <shflbw/core/cpu/loops.h>
#include <shflbw/core/sparse/balance.h>
#include <shflbw/kernels/cpu/int8/byte_weights.h>

namespace shflbw {
namespace {

/// The upper quartile of those above 0, since half of a layer's channels may be dead. 0 if none is.
float typical_size(std::vector<float> sizes) {
  std::erase_if(sizes, [](float size) { return !(size > 0); });
  if (sizes.empty()) return 0;
  const auto quartile = sizes.begin() + std::ssize(sizes) * 3 / 4;
  std::ranges::nth_element(sizes, quartile);
  return *quartile;
}

std::vector<float> over_typical(std::span<const float> sizes) {
  std::vector<float> relative(sizes.begin(), sizes.end());
  const float typical = typical_size(relative);
  for (float& size : relative) size = typical > 0 ? size / typical : 0;
  return relative;
}

/// Each side's step is set by its largest channel, and is multiplied by all of the other side.
double expected_error(std::span<const float> peaks, std::span<const float> sizes,
                      const Balance& balance) {
  double largest_input = 0;
  double largest_weight = 0;
  double input_squares = 0;
  double weight_squares = 0;
  for (size_t c = 0; c < peaks.size(); ++c) {
    const double input = double{peaks[c]} / balance[c];
    const double weight = double{sizes[c]} * balance[c];
    largest_input = std::max(largest_input, input);
    largest_weight = std::max(largest_weight, weight);
    input_squares += input * input;
    weight_squares += weight * weight;
  }
  // A channel's peak is several times its usual value, which is what a weight's error meets.
  constexpr double kPeakOverUsual = 3;
  return std::hypot(largest_input * std::sqrt(weight_squares),
                    largest_weight * std::sqrt(input_squares) / kPeakOverUsual);
}

}  // namespace

float balance_factor(int8_t exponent) {
  constexpr std::array kQuarters = {1.F, 1.1892071F, 1.4142135F, 1.6817929F};
  return std::ldexp(kQuarters.at(exponent & 3), exponent >> 2);
}

int8_t balance_exponent(double factor) {
  return static_cast<int8_t>(std::clamp(std::round(4 * std::log2(factor)), -127., 127.));
}

void ChannelRanges::add(const Tensor& values) {
  if (values.size() == 0) return;
  const Tensor host = values.plain().to(Device::kCpu);
  const int64_t channels = host.dim(-1);
  lows_.resize(channels);
  highs_.resize(channels);
  std::vector<float> faults(channels);
  cpu::for_each_range(channels, host.rows(),
                      [channels, rows = host.rows(), first = host.data(), lows = lows_.data(),
                       highs = highs_.data(), nans = faults.data()](int64_t begin, int64_t end) {
                        for (const float* token = first; token < first + rows * channels;
                             token += channels) {
#pragma omp simd
                          for (int64_t c = begin; c < end; ++c) {
                            lows[c] = token[c] < lows[c] ? token[c] : lows[c];
                            highs[c] = token[c] > highs[c] ? token[c] : highs[c];
                            nans[c] += 0 * token[c];
                          }
                        }
                      });
  const ValueRange range = whole();
  is_finite_ = is_finite_ &&
               std::isfinite(std::accumulate(faults.begin(), faults.end(), range.high - range.low));
}

ValueRange ChannelRanges::whole() const {
  return {std::ranges::min(lows_), std::ranges::max(highs_)};
}

std::vector<float> ChannelRanges::peaks() const {
  std::vector<float> peaks(lows_.size());
  std::ranges::transform(lows_, highs_, peaks.begin(),
                         [](float low, float high) { return std::max(-low, high); });
  return peaks;
}

Balance ChannelRanges::fit(Balance balance, ValueRange range) const {
  double excess = 0;
  for (size_t c = 0; c < balance.size(); ++c) {
    if (range.low < 0) excess = std::max(excess, double{lows_[c]} / balance[c] / range.low);
    if (range.high > 0) excess = std::max(excess, double{highs_[c]} / balance[c] / range.high);
  }
  if (excess == 0) return {};
  const double step = std::exp2(std::ceil(4 * std::log2(excess)) / 4);
  for (float& factor : balance) factor = balance_factor(balance_exponent(factor * step));
  return balance;
}

std::vector<float> weight_sizes(const Tensor& weight) {
  // A row has a scale of its own, so its entries count beside a sample of its others.
  constexpr int64_t kSampled = 128;
  const int64_t channels = weight.dim(1);
  const int64_t columns = weight.size() / weight.dim(0);
  const int64_t taps = columns / channels;
  std::vector<double> squares(columns);
  std::vector<int64_t> counts(columns);
  for (const float* row = weight.data(); row < weight.data() + weight.size(); row += columns) {
    std::vector<float> sample;
    for (int64_t k = 0; k < columns; k += ceil_div(columns, kSampled) | 1)
      sample.push_back(std::abs(row[k]));
    const double typical = typical_size(std::move(sample));
    if (typical == 0) continue;
    const double unit = 1 / (typical * typical);
    for (int64_t k = 0; k < columns; ++k) {
      squares[k] += double{row[k]} * row[k] * unit;
      counts[k] += row[k] != 0 ? 1 : 0;
    }
  }
  std::vector<float> sizes(channels);
  for (int64_t c = 0; c < channels; ++c) {
    const double sum = std::accumulate(&squares[c * taps], &squares[c * taps] + taps, 0.);
    const int64_t count = std::accumulate(&counts[c * taps], &counts[c * taps] + taps, int64_t{0});
    sizes[c] =
        static_cast<float>(std::sqrt(sum / static_cast<double>(std::max<int64_t>(count, 1))));
  }
  return over_typical(sizes);
}

Balance choose_balance(std::span<const float> peaks, std::span<const float> sizes) {
  constexpr double kLeastGain = 1.25;
  require(peaks.size() == sizes.size(), "{} peaks do not fit {} channels", peaks.size(),
          sizes.size());
  const auto is_finite = [](float size) { return std::isfinite(size); };
  const std::vector<float> inputs = over_typical(peaks);
  if (!std::ranges::all_of(inputs, is_finite) || !std::ranges::all_of(sizes, is_finite)) return {};
  Balance balance(inputs.size());
  for (size_t c = 0; c < inputs.size(); ++c) {
    // A channel moves only as far as keeps both sides under this. One that the examples left
    // silent is therefore not magnified.
    const double ceiling = std::sqrt(std::max(1., double{inputs[c]} * sizes[c]));
    const double most = sizes[c] > ceiling ? ceiling / sizes[c] : 1;
    balance[c] = balance_factor(balance_exponent(inputs[c] > ceiling ? inputs[c] / ceiling : most));
  }
  const double before = expected_error(inputs, sizes, Balance(inputs.size(), 1));
  return before > kLeastGain * expected_error(inputs, sizes, balance) ? balance : Balance();
}

Balance guess_balance(std::span<const float> sizes) {
  constexpr float kExtreme = 8;
  std::vector<float> peaks(sizes.size());
  std::ranges::transform(sizes, peaks.begin(), [](float size) {
    return size > kExtreme || (size > 0 && size < 1 / kExtreme) ? 1 / std::max(size, 1e-6F) : 1;
  });
  return std::ranges::count(peaks, 1.F) == std::ssize(peaks) ? Balance()
                                                             : choose_balance(peaks, sizes);
}

Tensor sample_of(const Tensor& input, const std::optional<ConvGeometry>& convolution) {
  constexpr int64_t kTokens = 256;
  const Tensor items = convolution ? input : input.reshape({-1, input.dim(-1)});
  const int64_t count = ceil_div(kTokens, items.rows() / items.dim(0));
  return items.slice(0, std::min(count, items.dim(0))).to(Device::kCpu).clone();
}

double int8_error(const Tensor& weight, const std::optional<ConvGeometry>& convolution,
                  const Balance& balance, const Tensor& input) {
  if (!cpu::fits_int8(std::span(weight.data(), weight.size()), weight.size() / weight.dim(0)))
    return 0;
  const auto product_in = [&](DType storage) {
    const PackSpec spec{.convolution = convolution, .storage = storage, .tuning = {balance}};
    return backend(Device::kCpu).pack_dense(weight, spec)->apply(input, {}).to_vector();
  };
  const std::vector<float> exact = product_in(DType::kF32);
  const std::vector<float> rounded = product_in(DType::kI8);
  const size_t rows = weight.dim(0);
  std::vector<double> sums(rows);
  double squares = 0;
  double error = 0;
  for (size_t token = 0; token < exact.size(); token += rows) {
    for (size_t row = 0; row < rows; ++row) {
      const double value = exact[token + row];
      sums[row] += value;
      squares += value * value;
      error += (value - rounded[token + row]) * (value - rounded[token + row]);
    }
  }
  const double of_means = std::inner_product(sums.begin(), sums.end(), sums.begin(), 0.) *
                          static_cast<double>(rows) / static_cast<double>(exact.size());
  // A few examples may all give nearly the same output.
  constexpr double kLeastVariation = 0.05;
  return error > 0 ? std::sqrt(error / std::max(squares - of_means, kLeastVariation * squares)) : 0;
}

}  // namespace shflbw
