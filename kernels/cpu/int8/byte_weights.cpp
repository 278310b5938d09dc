#include <algorithm>
#include <cmath>
#include <numeric>

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cpu/int8/byte_weights.h>

namespace shflbw::cpu {
namespace {

constexpr int kLargestByte = 127;
constexpr int kLargestPair = 128;

/// Adding 1.5 * 2^52 rounds to the nearest whole number, in a loop that vectorises.
double nearest_whole(double value) {
  constexpr double kRounder = 6755399441055744;
  return value + kRounder - kRounder;
}

/// The largest size of a weight or of a pair's sum.
double reach_of(std::span<const float> weights) {
  double reach = 0;
  for (size_t i = 0; i < weights.size(); i += 2) {
    const double first = weights[i];
    const double second = i + 1 < weights.size() ? weights[i + 1] : 0;
    reach = std::max({reach, std::abs(first), std::abs(second), std::abs(first + second)});
  }
  return reach;
}

/// Rounds one row after another.
class RowRounder {
 public:
  explicit RowRounder(int64_t taps) : taps_(taps) {}

  /// Returns the scale: weight = scale * byte.
  float round(std::span<const float> weights, std::span<const int32_t> columns) {
    // Rounding both weights of a pair moves their sum by up to one.
    const double scale = reach_of(weights) / kLargestByte;
    // A zero completes the last pair.
    bytes_.assign(weights.size() + 1, 0);
    if (scale == 0) return 0;
    errors_.resize(weights.size());
    for (size_t i = 0; i < weights.size(); ++i) {
      const double steps = weights[i] / scale;
      bytes_[i] = static_cast<int8_t>(nearest_whole(steps));
      errors_[i] = static_cast<float>(bytes_[i] - steps);
    }
    cancel_in_channels(columns);
    cancel_in_row();
    return static_cast<float>(scale);
  }

  int8_t byte(int64_t index) const { return bytes_[index]; }

 private:
  /// The entries of one channel.
  struct Run {
    int32_t begin;
    int32_t end;
    float error;
  };

  /// Takes `sign` off the byte that has been rounded furthest that way, and can spare it.
  bool flip(Run& run, int sign) {
    int64_t best = -1;
    float furthest = 0;
    for (int64_t i = run.begin; i < run.end; ++i) {
      const int flipped = bytes_[i] - sign;
      const float error = errors_[i] * static_cast<float>(sign);
      if (error > furthest && std::abs(flipped) <= kLargestByte &&
          std::abs(flipped + bytes_[i ^ 1]) <= kLargestPair) {
        best = i;
        furthest = error;
      }
    }
    if (best < 0) return false;
    bytes_[best] = static_cast<int8_t>(bytes_[best] - sign);
    errors_[best] -= static_cast<float>(sign);
    run.error -= static_cast<float>(sign);
    return true;
  }

  void cancel_in_channels(std::span<const int32_t> columns) {
    runs_.clear();
    for (int32_t i = 0; i < std::ssize(columns);) {
      const int64_t next_channel = taps_ == 1 ? columns[i] + 1 : round_up(columns[i] + 1, taps_);
      Run run{i, i, 0};
      for (; i < std::ssize(columns) && columns[i] < next_channel; run.end = ++i)
        run.error += errors_[i];
      while (std::abs(run.error) > 0.5F && flip(run, run.error > 0 ? 1 : -1)) {
      }
      runs_.push_back(run);
    }
  }

  void cancel_in_row() {
    const double total = std::accumulate(errors_.begin(), errors_.end(), 0.);
    const int sign = total > 0 ? 1 : -1;
    const auto excess = [&](const Run& run) {
      return std::pair(-run.error * static_cast<float>(sign), run.begin);
    };
    const auto chosen =
        runs_.begin() + std::min<int64_t>(std::llround(std::abs(total)), std::ssize(runs_));
    std::ranges::partial_sort(runs_, chosen, {}, excess);
    for (auto run = runs_.begin(); run != chosen; ++run) flip(*run, sign);
  }

  int64_t taps_;
  std::vector<int8_t> bytes_;
  std::vector<float> errors_;
  std::vector<Run> runs_;
};

/// Calls `visit(position, places)` for each row, padding too.
template <class Visit>
void for_each_row(const SparsePattern& pattern, bool is_by_row, const Visit& visit) {
  for (int64_t group = 0; group < pattern.groups(); ++group) {
    for (int64_t member = 0; member < pattern.vector; ++member)
      visit(group * pattern.vector + member, RowPlaces(pattern, group, member, is_by_row));
  }
}

/// [K]
std::vector<float> balance_of_columns(std::span<const float> balance, int64_t columns) {
  std::vector<float> factors(columns, 1);
  if (balance.empty()) return factors;
  require(columns % std::ssize(balance) == 0, "a balance of {} channels does not fit {} columns",
          balance.size(), columns);
  const int64_t taps = columns / std::ssize(balance);
  for (int64_t column = 0; column < columns; ++column) factors[column] = balance[column / taps];
  return factors;
}

void require_sizes(const SparsePattern& pattern, int64_t values, int64_t scales, bool is_by_row) {
  require(values == pattern.value_count() && scales == std::ssize(pattern.row_order) &&
              (!is_by_row || pattern.groups() == 1),
          "{} values and {} scales do not fit a pattern with {} and {}", values, scales,
          pattern.value_count(), pattern.row_order.size());
}

}  // namespace

bool fits_int8(std::span<const float> weights, int64_t columns) {
  // A pair of columns adds at most 128 * 255.
  constexpr int64_t kMostColumns = 1 << 17;
  return columns <= kMostColumns &&
         std::ranges::all_of(weights, [](float weight) { return std::isfinite(weight); });
}

RoundedWeight round_weight(const SparsePattern& pattern, std::span<const float> values,
                           const Rounding& rounding) {
  const auto [taps, balance, is_by_row] = rounding;
  require_sizes(pattern, std::ssize(values), std::ssize(pattern.row_order), is_by_row);
  RoundedWeight rounded{std::vector<int8_t>(values.size()),
                        std::vector<float>(pattern.row_order.size()),
                        {balance.begin(), balance.end()},
                        is_by_row};
  const std::vector<float> factors = balance_of_columns(balance, pattern.columns);
  std::vector<float> row(pattern.columns);
  RowRounder rounder(taps);
  for_each_row(pattern, is_by_row, [&](int64_t position, const RowPlaces& places) {
    for (int64_t i = 0; i < places.count(); ++i)
      row[i] = values[places[i]] * factors[places.columns[i]];
    rounded.scales[position] = rounder.round(std::span(row).first(places.count()), places.columns);
    for (int64_t i = 0; i < places.count(); ++i) rounded.bytes[places[i]] = rounder.byte(i);
  });
  return rounded;
}

std::vector<float> restore_weight(const SparsePattern& pattern, const ByteValues& values) {
  require_sizes(pattern, std::ssize(values.bytes), std::ssize(values.scales), values.is_by_row);
  std::vector<float> restored(values.bytes.size());
  const std::vector<float> factors = balance_of_columns(values.balance, pattern.columns);
  for_each_row(pattern, values.is_by_row, [&](int64_t position, const RowPlaces& places) {
    for (int64_t i = 0; i < places.count(); ++i) {
      restored[places[i]] = values.scales[position] * static_cast<float>(values.bytes[places[i]]) /
                            factors[places.columns[i]];
    }
  });
  return restored;
}

bool has_safe_pairs(const SparsePattern& pattern, const ByteValues& values) {
  require_sizes(pattern, std::ssize(values.bytes), std::ssize(values.scales), values.is_by_row);
  int largest = 0;
  for_each_row(pattern, values.is_by_row, [&](int64_t /*position*/, const RowPlaces& places) {
    for (int64_t i = 0; i + 1 < places.count(); i += 2)
      largest = std::max(largest, std::abs(values.bytes[places[i]] + values.bytes[places[i + 1]]));
  });
  return largest <= kLargestPair;
}

}  // namespace shflbw::cpu
