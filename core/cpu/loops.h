#pragma once

// The CPU's side of core/loops.h.

#include <algorithm>

#include <shflbw/core/cpu/parallel.h>
#include <shflbw/kernels/math.h>

namespace shflbw::cpu {

/// The SIMD lanes of one thread. Marked for the device only because nvcc lets a host-and-device
/// functor call nothing else.
struct Lanes {
  template <class Body>
  SHFLBW_HOST_DEVICE void each(int64_t count, Body body) const {
#pragma omp simd
    for (int64_t i = 0; i < count; ++i) body(i);
  }

  template <class Term>
  SHFLBW_HOST_DEVICE float sum(int64_t count, Term term) const {
    float total = 0;
#pragma omp simd reduction(+ : total)
    for (int64_t i = 0; i < count; ++i) total += term(i);
    return total;
  }

  template <class Term>
  SHFLBW_HOST_DEVICE float max(int64_t count, Term term) const {
    float largest = -math::kInfinity;
#pragma omp simd reduction(max : largest)
    for (int64_t i = 0; i < count; ++i) {
      const float value = term(i);
      largest = largest > value ? largest : value;
    }
    return largest;
  }

  template <class Body>
  SHFLBW_HOST_DEVICE void once(Body body) const {
    body();
  }
};

template <class Functor>
void for_each_index(int64_t count, const Functor& functor) {
  for_each_range(count, 1, [functor](int64_t begin, int64_t end) {
#pragma omp simd
    for (int64_t i = begin; i < end; ++i) functor(i);
  });
}

/// Threads divide the cells and not the rows, of which a batch of one may have very few.
template <class Functor>
void for_each_cell(int64_t rows, int64_t columns, const Functor& functor) {
  for_each_range(rows * columns, 1, [functor, columns](int64_t begin, int64_t end) {
    for (int64_t row = begin / columns; row * columns < end; ++row) {
      const int64_t first = std::max<int64_t>(begin - row * columns, 0);
      const int64_t last = std::min(end - row * columns, columns);
#pragma omp simd
      for (int64_t column = first; column < last; ++column) functor(row, column);
    }
  });
}

template <class Functor>
void for_each_row(int64_t rows, int64_t cost, const Functor& functor) {
  for_each_range(rows, cost, [functor](int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) functor(row, Lanes{});
  });
}

}  // namespace shflbw::cpu
