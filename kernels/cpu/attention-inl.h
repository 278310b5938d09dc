// One head of attention. Vectors run along the queries, as they lie in panels, so the softmax
// reduces no lanes and both products are the f32 panel tile.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

/// Rows of vectors, or of values that are broadcast.
struct Strided {
  float* first;
  int64_t stride;
};

/// results[row] = the sum over i of factors[row * row_step + i * factors.stride] * vectors[i], for
/// `rows` rounded up to whole tiles.
template <int kVectors>
HWY_NOINLINE void multiply_rows(Strided factors, int64_t row_step, Strided vectors, int64_t count,
                                int64_t rows, Strided results) {
  asm volatile("" ::: "memory");  // The tile's assembly does not say what it reads.
  for (int64_t top = 0; top < rows; top += kTileRows) {
    TileSums sums;
    SHFLBW_UNROLLED for (auto& row : sums) {
      SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) row[v] = hn::Zero(kFloats);
    }
    const float* own = factors.first + top * row_step;
    _Pragma("GCC unroll 2") for (int64_t i = 0; i < count; ++i, own += factors.stride)
        add_outer_product<kVectors>(sums, own, reinterpret_cast<const char*>(vectors.first),
                                    i * vectors.stride * sizeof(float), row_step);
    SHFLBW_UNROLLED for (int row = 0; row < kTileRows; ++row) {
      SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) hn::Store(
          sums[row][v], kFloats, results.first + (top + row) * results.stride + v * kLanes);
    }
  }
}

class HeadAttender {
 public:
  HeadAttender(const HeadJob& job, float* scratch)
      : job_(job),
        stride_(job.row_floats()),
        queries_(scratch),
        keys_(queries_ + job.copy_floats()),
        values_(keys_ + job.copy_floats()),
        results_(values_ + job.copy_floats()),
        scores_(results_ + job.copy_floats()),
        mask_(scores_ + job.score_floats()) {}

  void run() const {
    gather(0, queries_);
    gather(job_.width, keys_);
    gather(2 * job_.width, values_);
    for (int64_t first = 0; first < job_.length;) {
      // Two and two vectors are faster than three and one.
      const int64_t left = ceil_div(job_.length - first, kLanes);
      const int64_t vectors = left == 4 ? 2 : std::min<int64_t>(left, kPanelVectors);
      if (vectors == 1) attend_from<1>(first);
      if (vectors == 2) attend_from<2>(first);
      if (vectors == 3) attend_from<3>(first);
      first += vectors * kLanes;
    }
    scatter();
  }

 private:
  /// Calls `visit(first, count, offset)` for the sequence's tokens in each panel, up to `length`.
  template <class Visit>
  HWY_INLINE void for_each_run(int64_t length, int64_t channels, const Visit& visit) const {
    const int64_t width = job_.panel_width;
    for (int64_t first = 0; first < length;) {
      const int64_t token = job_.first_token + first;
      const int64_t count = std::min(length - first, width - token % width);
      visit(first, count, (token / width * channels + job_.first_channel) * width + token % width);
      first += count;
    }
  }

  /// Zeros follow each row and the last row, since whole tiles are multiplied.
  void gather(int64_t first_channel, float* copy) const {
    const int64_t width = job_.panel_width;
    for_each_run(
        job_.length, 3 * job_.width, [&](int64_t first, int64_t count, int64_t offset) HWY_ATTR {
          const float* source = job_.projections + offset + first_channel * width;
          float* target = copy + first;
          for (int64_t c = job_.head_width; c > 0; --c, source += width, target += stride_) {
            for (int64_t i = 0; i < count; i += kLanes)
              hn::StoreU(hn::LoadU(kFloats, source + i), kFloats, target + i);
          }
        });
    for (int64_t c = 0; c < job_.head_width; ++c) {
      for (int i = 0; i < kMostLanes; i += kLanes)
        hn::StoreU(hn::Zero(kFloats), kFloats, copy + c * stride_ + job_.length + i);
    }
    std::fill(copy + job_.head_width * stride_, copy + job_.copy_floats(), 0.F);
  }

  /// The last sequence also fills the rest of its last vector, where leftovers could be slow.
  void scatter() const {
    const int64_t end = job_.first_token + job_.length;
    const int64_t spare = job_.is_last_sequence ? round_up(end, kLanes) - end : 0;
    for (int64_t c = 0; c < job_.head_width && spare > 0; ++c)
      hn::StoreU(hn::Zero(kFloats), kFloats, results_ + c * stride_ + job_.length);
    const int64_t width = job_.panel_width;
    for_each_run(job_.length + spare, job_.width,
                 [&](int64_t first, int64_t count, int64_t offset) HWY_ATTR {
                   const float* source = results_ + first;
                   float* target = job_.output + offset;
                   for (int64_t c = job_.head_width; c > 0;
                        --c, source += stride_, target += width) {
                     // The lanes beside a run are another thread's, so its last vector overlaps its
                     // others.
                     const int64_t last = std::max<int64_t>(count - kLanes, 0);
                     for (int64_t i = 0; i < last; i += kLanes)
                       hn::StoreU(hn::LoadU(kFloats, source + i), kFloats, target + i);
                     store_up_to(hn::LoadU(kFloats, source + last), count, target + last);
                   }
                 });
  }

  /// Scales and masks the scores, and leaves each query's largest in `largest`.
  template <int kVectors>
  HWY_INLINE void mask_scores(int64_t first, float* largest) const {
    const bool varies = job_.mask != nullptr && job_.mask_stride != 0;
    if (varies) {
      const auto queries =
          static_cast<int>(std::min<int64_t>(kVectors * kLanes, job_.length - first));
      to_panel<kPanelWidth>(job_.mask + first * job_.mask_stride, job_.mask_stride, queries,
                            job_.length, mask_);
    }
    const Vector scale = hn::Set(kFloats, job_.scale);
    const Vector lowest = hn::Set(kFloats, std::numeric_limits<float>::lowest());
    Vector best[kVectors];
    SHFLBW_UNROLLED for (Vector& own : best) own = lowest;
    const float* const shared = job_.mask;
    for (int64_t key = 0, length = job_.length; key < length; ++key) {
      SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) {
        const int64_t at = key * kPanelWidth + v * kLanes;
        const Vector added = varies ? hn::Load(kFloats, mask_ + at)
                                    : hn::Set(kFloats, shared != nullptr ? shared[key] : 0);
        const Vector score = hn::MulAdd(hn::Load(kFloats, scores_ + at), scale, added);
        hn::Store(score, kFloats, scores_ + at);
        best[v] = hn::Max(best[v], score);
      }
    }
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v)
        hn::Store(best[v], kFloats, largest + v * kLanes);
  }

  template <int kVectors>
  HWY_NOINLINE void attend_from(int64_t first) const {
    const int64_t length = job_.length;
    const Strided scores{scores_, kPanelWidth};
    multiply_rows<kVectors>({keys_, stride_}, 1, {queries_ + first, stride_}, job_.head_width,
                            length, scores);
    HWY_ALIGN float largest[kVectors * kLanes];
    HWY_ALIGN float totals[kVectors * kLanes] = {};
    mask_scores<kVectors>(first, largest);
    for (float* row = scores_; row != scores_ + length * kPanelWidth; row += kPanelWidth) {
#pragma omp simd simdlen(kLanes)
      for (int i = 0; i < kVectors * kLanes; ++i) {
        row[i] = math::exp(row[i] - largest[i]);
        totals[i] += row[i];
      }
    }
    multiply_rows<kVectors>({values_, 1}, stride_, scores, length, job_.head_width,
                            {results_ + first, stride_});
    for (int lane = 0; lane < kVectors * kLanes; lane += kLanes) {
      // The largest score alone adds 1, so a smaller total is that of a query with no key.
      const Vector total = hn::Load(kFloats, totals + lane);
      const Vector inverse = hn::IfThenZeroElse(hn::Lt(total, hn::Set(kFloats, 0.5F)),
                                                hn::Div(hn::Set(kFloats, 1), total));
      float* result = results_ + first + lane;
      for (int64_t c = job_.head_width; c > 0; --c, result += stride_)
        hn::Store(hn::Mul(hn::Load(kFloats, result), inverse), kFloats, result);
    }
  }

  const HeadJob job_;
  const int64_t stride_;
  /// [head width][stride_]
  float* const queries_;
  float* const keys_;
  float* const values_;
  float* const results_;
  /// [keys][kPanelWidth], for one panel of queries.
  float* const scores_;
  float* const mask_;
};

void attend_head(const HeadJob& job, float* scratch) {
  HeadAttender(job, scratch).run();
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
