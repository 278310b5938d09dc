#include <algorithm>
#include <limits>
#include <numeric>

#include <shflbw/core/backend.h>
#include <shflbw/prune/parallel.h>
#include <shflbw/prune/search/assignment.h>
#include <shflbw/prune/search/selection.h>

namespace shflbw::prune {
namespace {

constexpr int64_t kRowsPerProduct = 256;

/// Bertsekas and Castanon's auction for the transportation problem. A row without a seat outbids
/// the cheapest seat of the group that is worth most to it after the price.
class Auction {
 public:
  Auction(const Tensor& affinity, std::span<const int64_t> seats)
      : affinity_(affinity.data()),
        seats_(affinity.dim(0)),
        first_seat_(seats.size() + 1),
        prices_(seats.size()) {
    std::partial_sum(seats.begin(), seats.end(), first_seat_.begin() + 1);
  }

  /// Seats every row anew, each within `increment` of its best choice. Prices carry over.
  void run(float increment) {
    const float lowest = std::ranges::min(prices_);
    for (size_t group = 0; group < prices_.size(); ++group) {
      prices_[group] -= lowest;
      std::ranges::fill(seats_of(group), Seat{prices_[group], kNobody});
    }
    for (int32_t row = 0; row < std::ssize(seats_); ++row) {
      for (int32_t bidder = row; bidder != kNobody;) bidder = bid(bidder, increment);
    }
  }

  std::vector<int32_t> seated_rows() const {
    std::vector<int32_t> rows(seats_.size());
    std::ranges::transform(seats_, rows.begin(), &Seat::row);
    return rows;
  }

 private:
  static constexpr int32_t kNobody = -1;

  struct Seat {
    float price;
    int32_t row;
  };

  /// Cheapest first.
  std::span<Seat> seats_of(size_t group) {
    return {seats_.begin() + first_seat_[group], seats_.begin() + first_seat_[group + 1]};
  }

  /// Returns the row that lost its seat.
  int32_t bid(int32_t row, float increment) {
    const float* worth = affinity_ + row * prices_.size();
    float best = std::numeric_limits<float>::lowest();
    float second = best;
    size_t chosen = 0;
    for (size_t group = 0; group < prices_.size(); ++group) {
      const float gain = worth[group] - prices_[group];
      if (gain <= second) continue;
      second = std::min(best, gain);
      if (gain > best) chosen = group;
      best = std::max(best, gain);
    }
    const std::span<Seat> seats = seats_of(chosen);
    const int32_t outbid = seats.front().row;
    const Seat taken{prices_[chosen] + (best - second) + increment, row};
    size_t place = 0;
    for (; place + 1 < seats.size() && seats[place + 1].price <= taken.price; ++place) {
      seats[place] = seats[place + 1];
    }
    seats[place] = taken;
    prices_[chosen] = seats.front().price;
    return outbid;
  }

  const float* affinity_;
  std::vector<Seat> seats_;
  std::vector<int64_t> first_seat_;
  std::vector<float> prices_;
};

/// Shifts each row so that its top is 0, which changes no choice, and returns the rows' ranges.
std::vector<float> level_rows(const Tensor& matrix) {
  const int64_t columns = matrix.dim(1);
  std::vector<float> ranges(matrix.dim(0));
  for (int64_t row = 0; row < std::ssize(ranges); ++row) {
    float* values = matrix.data() + row * columns;
    float low = values[0];
    float high = low;
#pragma omp simd reduction(min : low) reduction(max : high)
    for (int64_t column = 0; column < columns; ++column) {
      low = values[column] < low ? values[column] : low;
      high = values[column] > high ? values[column] : high;
    }
    for (int64_t column = 0; column < columns; ++column) values[column] -= high;
    ranges[row] = high - low;
  }
  return ranges;
}

}  // namespace

Tensor row_affinities(const Tensor& matrix, std::span<const int32_t> rows, const Tensor& profiles) {
  const int64_t columns = matrix.dim(1);
  const int64_t groups = profiles.dim(0);
  Tensor affinity = Tensor::empty({std::ssize(rows), groups});
  run_jobs(ceil_div(std::ssize(rows), kRowsPerProduct), [&](int64_t job) {
    const int64_t first = job * kRowsPerProduct;
    const int64_t count = std::min(kRowsPerProduct, std::ssize(rows) - first);
    const Tensor block = Tensor::empty({count, columns});
    for (int64_t i = 0; i < count; ++i) {
      std::copy_n(matrix.data() + rows[first + i] * columns, columns, block.data() + i * columns);
    }
    backend(Device::kCpu)
        .gemm({.m = count,
               .n = groups,
               .k = columns,
               .a = {block.data(), columns},
               .b = {profiles.data(), columns, true},
               .c = {affinity.data() + first * groups, groups}});
  });
  return affinity;
}

std::vector<int32_t> assign_rows(const Tensor& affinity, std::span<const int64_t> seats,
                                 float tolerance) {
  const std::vector<float> ranges = level_rows(affinity);
  const float widest = std::ranges::max(ranges);
  if (widest < std::numeric_limits<float>::min()) return natural_row_order(affinity.dim(0), 1);

  // An increment lost in the rounding of a price would let two rows outbid each other for ever.
  constexpr float kResolution = 1e-5F;
  constexpr float kShrink = 6;
  const float typical = kth_largest(ranges, std::ssize(ranges) / 2);
  const float finest = std::max(typical * tolerance, widest * kResolution);
  Auction auction(affinity, seats);
  for (float increment = widest; increment > finest;) {
    increment = std::max(finest, increment / kShrink);
    auction.run(increment);
  }
  return auction.seated_rows();
}

}  // namespace shflbw::prune
