#pragma once

// Sums for op sources, built from core/loops.h. The order of additions depends on the shape alone,
// so results repeat whatever the thread count.

#include <algorithm>
#include <type_traits>

#include <shflbw/core/loops.h>

namespace shflbw {

/// Two sums taken in one pass.
struct SumPair {
  float first;
  float second;
};

/// A term that reads a row-major matrix, or a vector.
struct ReadValue {
  const float* values;
  int64_t columns;
  SHFLBW_HOST_DEVICE float operator()(int64_t i) const { return values[i]; }
  SHFLBW_HOST_DEVICE float operator()(int64_t row, int64_t column) const {
    return values[row * columns + column];
  }
};

namespace detail {

template <class Term>
struct SumChunks {
  Term term;
  int64_t count;
  int64_t chunk;
  float* sums;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t index, Lanes lanes) const {
    const int64_t first = index * chunk;
    const int64_t size = count - first < chunk ? count - first : chunk;
    const float sum = lanes.sum(size, [&](int64_t i) { return term(first + i); });
    lanes.once([&] { sums[index] = sum; });
  }
};

template <class Term>
inline constexpr int64_t kSumsOf =
    std::is_same_v<std::invoke_result_t<Term, int64_t, int64_t>, SumPair> ? 2 : 1;

// One task adds up a band of rows over a strip of columns.
template <class Term>
struct SumBands {
  static constexpr int64_t kStrip = 256;
  Term term;
  int64_t rows;
  int64_t columns;
  int64_t band;
  int64_t strips;
  float* sums;  // [bands, kSumsOf<Term>, columns]

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t task, Lanes lanes) const {
    const int64_t top = task / strips * band;
    const int64_t bottom = top + band < rows ? top + band : rows;
    const int64_t left = task % strips * kStrip;
    const int64_t width = columns - left < kStrip ? columns - left : kStrip;
    float* out = sums + task / strips * kSumsOf<Term> * columns + left;
    for (int64_t part = 0; part < kSumsOf<Term>; ++part) {
      lanes.each(width, [&](int64_t c) { out[part * columns + c] = 0; });
    }
    // Several rows at a time, since the sums of narrow rows would wait for their own stores.
    int64_t row = top;
    for (; row + 4 <= bottom; row += 4) {
      lanes.each(width, [&](int64_t c) {
        add(out + c, term(row, left + c), term(row + 1, left + c), term(row + 2, left + c),
            term(row + 3, left + c));
      });
    }
    for (; row < bottom; ++row) {
      lanes.each(width, [&](int64_t c) { add(out + c, term(row, left + c)); });
    }
  }

  template <class... Floats>
  SHFLBW_HOST_DEVICE void add(float* out, float value, Floats... more) const {
    *out = ((*out + value) + ... + more);
  }
  template <class... Pairs>
  SHFLBW_HOST_DEVICE void add(float* out, SumPair value, Pairs... more) const {
    add(out, value.first, more.first...);
    add(out + columns, value.second, more.second...);
  }
};

template <class Term>
Tensor sum_bands(Device device, int64_t rows, int64_t columns, int64_t bands, const Term& term) {
  const int64_t band = ceil_div(rows, bands);
  const int64_t strips = ceil_div(columns, SumBands<Term>::kStrip);
  Tensor sums = Tensor::empty({bands, kSumsOf<Term> * columns}, device);
  for_each_row(device, bands * strips, band * columns / std::max<int64_t>(strips, 1),
               SumBands<Term>{term, rows, columns, band, strips, sums.data()});
  return sums;
}

#ifdef SHFLBW_WITH_CUDA
// A GPU needs far more tasks than that. A thread adds up a short band of one column in registers.
template <class Term>
struct SumShortBand {
  static constexpr int64_t kBand = 32;
  Term term;
  int64_t rows;
  int64_t columns;
  float* sums;  // [bands, kSumsOf<Term>, columns]

  SHFLBW_HOST_DEVICE void operator()(int64_t band, int64_t column) const {
    SumPair total{0, 0};
    for (int64_t row = band * kBand; row < rows && row < (band + 1) * kBand; ++row) {
      add(total, term(row, column));
    }
    float* out = sums + band * kSumsOf<Term> * columns + column;
    out[0] = total.first;
    if constexpr (kSumsOf<Term> == 2) out[columns] = total.second;
  }

  SHFLBW_HOST_DEVICE static void add(SumPair& total, float value) { total.first += value; }
  SHFLBW_HOST_DEVICE static void add(SumPair& total, SumPair value) {
    total = {total.first + value.first, total.second + value.second};
  }
};

template <class Term>
Tensor sum_columns_on_gpu(int64_t rows, int64_t columns, const Term& term) {
  const int64_t bands = std::max<int64_t>(ceil_div(rows, SumShortBand<Term>::kBand), 1);
  const int64_t width = kSumsOf<Term> * columns;
  const Tensor sums = Tensor::empty({bands, width}, Device::kCuda);
  cuda::for_each_cell(bands, columns, SumShortBand<Term>{term, rows, columns, sums.data()});
  if (bands == 1) return sums.reshape({width});
  return sum_columns_on_gpu(bands, width, ReadValue{sums.data(), width});
}
#endif

}  // namespace detail

/// The scalar sum of term(i) for i in [0, count).
template <class Term>
Tensor sum_all(Device device, int64_t count, const Term& term) {
  constexpr int64_t kChunk = 4096;
  const int64_t chunks = ceil_div(count, kChunk);
  const Tensor partial = Tensor::empty({chunks}, device);
  for_each_row(device, chunks, kChunk,
               detail::SumChunks<Term>{term, count, kChunk, partial.data()});
  Tensor total = Tensor::empty({}, device);
  for_each_row(device, 1, chunks,
               detail::SumChunks<ReadValue>{{partial.data(), 0}, chunks, chunks, total.data()});
  return total;
}

/// The sums over rows of term(row, column), as [columns]. A term that returns a SumPair gives
/// [2 * columns]: all first sums, then all second ones.
template <class Term>
Tensor sum_columns(Device device, int64_t rows, int64_t columns, const Term& term) {
#ifdef SHFLBW_WITH_CUDA
  if (device == Device::kCuda) return detail::sum_columns_on_gpu(rows, columns, term);
#endif
  const int64_t bands = std::clamp<int64_t>(rows / 128, 1, 64);
  Tensor sums = detail::sum_bands(device, rows, columns, bands, term);
  const int64_t width = sums.dim(1);
  if (bands > 1) sums = detail::sum_bands(device, bands, width, 1, ReadValue{sums.data(), width});
  return sums.reshape({width});
}

}  // namespace shflbw
