#include <algorithm>
#include <array>
#include <stdexcept>

#include <oneapi/dnnl/dnnl.h>

#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/cpu/parallel.h>

namespace shflbw::cpu {
namespace {

// Attention over sentences multiplies thousands of matrices of about 20 x 64. A library call costs
// more than such a product, so they get a register tile of their own.
constexpr int64_t kSmallDepth = 256;
constexpr int64_t kSmallWork = 1 << 17;
constexpr int64_t kSmallTileSums = 8;
constexpr int64_t kSmallTileColumns = 16;

using SmallStrip = std::array<float, kSmallDepth * kSmallTileColumns>;

/// One product of a batch.
Gemm batch_member(Gemm product, int64_t index) {
  for (MatrixView* view : {&product.a, &product.b, &product.c}) {
    view->data += index / product.inner_count * view->outer_stride +
                  index % product.inner_count * view->inner_stride;
  }
  return product;
}

using Quad = float __attribute__((vector_size(4 * sizeof(float))));

/// A 4 x 4 block into a strip.
void transpose_block(const float* source, int64_t stride, float* target) {
  Quad rows[4];  // NOLINT(modernize-avoid-c-arrays): of an attributed type
  for (int64_t i = 0; i < 4; ++i) __builtin_memcpy(&rows[i], source + i * stride, sizeof(Quad));
  for (int round = 0; round < 2; ++round) {
    const auto [a, b, c, d] = rows;
    rows[0] = Quad{a[0], c[0], a[1], c[1]};
    rows[1] = Quad{a[2], c[2], a[3], c[3]};
    rows[2] = Quad{b[0], d[0], b[1], d[1]};
    rows[3] = Quad{b[2], d[2], b[3], d[3]};
  }
  for (int64_t i = 0; i < 4; ++i)
    __builtin_memcpy(target + i * kSmallTileColumns, &rows[i], sizeof(Quad));
}

/// Columns [left, left + width) of b, as k rows of a whole tile's width.
MatrixView strip_of_b(const Gemm& p, int64_t left, int64_t width, SmallStrip& scratch) {
  if (!p.b.transposed && width == kSmallTileColumns) return {p.b.data + left, p.b.leading};
  const int64_t depth_step = p.b.transposed ? 1 : p.b.leading;
  const int64_t column_step = p.b.transposed ? p.b.leading : 1;
  if (width < kSmallTileColumns) std::fill_n(scratch.begin(), p.k * kSmallTileColumns, 0.F);
  int64_t column = 0;
  for (; p.b.transposed && p.k % 4 == 0 && column + 4 <= width; column += 4) {
    for (int64_t depth = 0; depth < p.k; depth += 4) {
      transpose_block(p.b.data + (left + column) * column_step + depth, column_step,
                      &scratch[depth * kSmallTileColumns + column]);
    }
  }
  for (; column < width; ++column) {
    const float* source = p.b.data + (left + column) * column_step;
    for (int64_t depth = 0; depth < p.k; ++depth) {
      scratch[depth * kSmallTileColumns + column] = source[depth * depth_step];
    }
  }
  return {scratch.data(), kSmallTileColumns};
}

void write_small_row(const float* sums, int width, bool accumulates, float* out) {
  if (width == kSmallTileColumns && !accumulates) {
    __builtin_memcpy(out, sums, kSmallTileColumns * sizeof(float));
    return;
  }
  // A loop of constant length becomes masked loads and stores.
#pragma omp simd
  for (int column = 0; column < kSmallTileColumns; ++column) {
    if (column < width) out[column] = sums[column] + (accumulates ? out[column] : 0);
  }
}

// GCC keeps a vector that is wider than the registers in memory, so a row of the tile is as
// many vectors as the instruction set needs.
using WholeRow = float __attribute__((vector_size(kSmallTileColumns * sizeof(float))));
using HalfRow = float __attribute__((vector_size(sizeof(WholeRow) / 2)));

template <class Vector>
struct SmallTile {
  static constexpr int64_t kLanes = sizeof(Vector) / sizeof(float);
  static constexpr int64_t kVectors = kSmallTileColumns / kLanes;
  static constexpr int64_t kRows = kSmallTileSums / kVectors;

  static void multiply(const Gemm& p, MatrixView strip, int64_t top, int64_t left, int width) {
    const int64_t row_step = p.a.transposed ? 1 : p.a.leading;
    const int64_t depth_step = p.a.transposed ? p.a.leading : 1;
    Vector sums[kRows][kVectors] = {};  // NOLINT(modernize-avoid-c-arrays): of an attributed type
    std::array<const float*, kRows> a{};
    for (int64_t row = 0; row < kRows; ++row) {
      a[row] = p.a.data + std::min(top + row, p.m - 1) * row_step;
    }
    const int64_t k = p.k;
    for (int64_t depth = 0; depth < k; ++depth) {
      for (int64_t v = 0; v < kVectors; ++v) {
        Vector b;
        __builtin_memcpy(&b, strip.data + depth * strip.leading + v * kLanes, sizeof b);
        for (int64_t row = 0; row < kRows; ++row) sums[row][v] += a[row][depth * depth_step] * b;
      }
    }
    std::array<float, kRows * kSmallTileColumns> scaled;
    for (int64_t i = 0; i < kSmallTileSums; ++i) {
      const Vector sum = p.scale * sums[i / kVectors][i % kVectors];
      __builtin_memcpy(&scaled[i * kLanes], &sum, sizeof sum);
    }
    for (int64_t row = 0; row < std::min(kRows, p.m - top); ++row) {
      write_small_row(&scaled[row * kSmallTileColumns], width, p.accumulate,
                      p.c.data + (top + row) * p.c.leading + left);
    }
  }
};

template <class Tile>
void multiply_small(const Gemm& batch) {
  const int64_t cost = batch.m * batch.n * batch.k / 8;
  for_each_range(batch.outer_count * batch.inner_count, cost, [batch](int64_t begin, int64_t end) {
    SmallStrip scratch;
    for (int64_t index = begin; index < end; ++index) {
      const Gemm p = batch_member(batch, index);
      for (int64_t left = 0; left < p.n; left += kSmallTileColumns) {
        const auto width = static_cast<int>(std::min(kSmallTileColumns, p.n - left));
        const MatrixView strip = strip_of_b(p, left, width, scratch);
        for (int64_t top = 0; top < p.m; top += Tile::kRows)
          Tile::multiply(p, strip, top, left, width);
      }
    }
  });
}

bool multiply_on_onednn(const Gemm& p) {
  return dnnl_sgemm(p.a.transposed ? 'T' : 'N', p.b.transposed ? 'T' : 'N', p.m, p.n, p.k, p.scale,
                    p.a.data, p.a.leading, p.b.data, p.b.leading, p.accumulate ? 1 : 0, p.c.data,
                    p.c.leading) == dnnl_success;
}

}  // namespace

void gemm(const Gemm& product) {
  if (product.m == 0 || product.n == 0) return;
  const int64_t count = product.outer_count * product.inner_count;
  const int64_t work = product.m * product.n * product.k;
  if (product.k == 0 || (count > 1 && work <= kSmallWork && product.k <= kSmallDepth)) {
    if (active_isa() == Isa::kAvx512) return multiply_small<SmallTile<WholeRow>>(product);
    if (active_isa() == Isa::kAvx2) return multiply_small<SmallTile<HalfRow>>(product);
    return multiply_small<SmallTile<Quad>>(product);
  }
  bool succeeded = true;
  if (count == 1) {
    succeeded = multiply_on_onednn(product);
  } else {
#pragma omp parallel for reduction(&& : succeeded)
    for (int64_t index = 0; index < count; ++index) {
      succeeded = multiply_on_onednn(batch_member(product, index)) && succeeded;
    }
  }
  if (!succeeded) throw std::runtime_error("oneDNN refused a matrix product");
}

}  // namespace shflbw::cpu
