// The batch kernel: vectors run along the tokens of a panel and weights are broadcast.

namespace shflbw::cpu::HWY_NAMESPACE {

constexpr int kTileRows = kSumRegisters / kPanelVectors;
/// The tiles of a strip take turns over this many columns, so that only the first reads L2.
constexpr int kChunkColumns = 96;

using TileSums = Vector[kTileRows][kPanelVectors];

/// Adds some columns of the run to the sums of the tile at `first_row`. With kFollows, each tile of
/// a strip also prefetches one cache line of the same rows of the next panel.
template <int kVectors, bool kFollows>
HWY_INLINE void add_columns(TileSums& sums, const PanelJob& job, int first_row, Span columns,
                            const float* weights, Lookahead::Cursor next_weights,
                            Lookahead::Cursor next_activations) {
  constexpr int kRowLines = ceil_div(kPanelWidth, kLineFloats);
  const auto* panel = reinterpret_cast<const char*>(job.panel);
  const auto* next_panel =
      kFollows ? reinterpret_cast<const char*>(job.next_panel +
                                               first_row / kTileRows % kRowLines * kLineFloats)
               : nullptr;
  const int64_t strip_rows = job.run.strip_rows;
  const auto add_column = [&](uint32_t offset) HWY_ATTR {
    if (kFollows) prefetch_into_l2(next_panel + offset);
    const auto* tokens = reinterpret_cast<const float*>(panel + offset);
    Vector inputs[kVectors];
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) inputs[v] =
        hn::Load(kFloats, tokens + v * kLanes);
    SHFLBW_UNROLLED for (int row = 0; row < kTileRows; ++row) {
      const Vector weight = hn::Set(kFloats, weights[row]);
      SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[row][v] =
          hn::MulAdd(weight, inputs[v], sums[row][v]);
    }
    weights += strip_rows;
  };
  const uint32_t* offsets = job.run.panel_offsets + columns.begin;
  const uint32_t* const end = offsets + columns.size();
  if (columns.size() % 2 != 0) add_column(*offsets++);
  for (; offsets != end; offsets += 2) {
    next_weights.prefetch();
    add_column(offsets[0]);
    next_activations.prefetch();
    add_column(offsets[1]);
  }
}

/// Sets sums[row] from `source(row)`, a pointer to vectors.
template <int kVectors, class Source>
HWY_INLINE void load_sums(TileSums& sums, const Source& source) {
  SHFLBW_UNROLLED for (int row = 0; row < kTileRows; ++row) {
    const float* vectors = source(row);
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[row][v] =
        hn::Load(kFloats, vectors + v * kLanes);
  }
}

template <int kVectors>
HWY_INLINE void start_sums(TileSums& sums, const PanelJob& job, int first_row) {
  if (job.run.bias == nullptr) {
    const int32_t* rows = job.rows + first_row;
    // A padding row takes any sums that this thread owns.
    return load_sums<kVectors>(sums, [&](int row) {
      return job.output + int64_t{rows[row] < 0 ? job.rows[0] : rows[row]} * kPanelWidth;
    });
  }
  SHFLBW_UNROLLED for (int row = 0; row < kTileRows; ++row) {
    const Vector bias = hn::Set(kFloats, job.run.bias[first_row + row]);
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[row][v] = bias;
  }
}

template <int kVectors, bool kAdds, bool kRectifies>
HWY_INLINE void store_sums(const TileSums& sums, const int32_t* rows, float* output,
                           const float* residual) {
  SHFLBW_UNROLLED for (int row = 0; row < kTileRows; ++row) {
    if (HWY_UNLIKELY(rows[row] < 0)) return;
    const int64_t offset = int64_t{rows[row]} * kPanelWidth;
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) {
      Vector sum = sums[row][v];
      if (kAdds) sum = hn::Add(sum, hn::Load(kFloats, residual + offset + v * kLanes));
      hn::Store(kRectifies ? rectify(sum) : sum, kFloats, output + offset + v * kLanes);
    }
  }
}

/// The reordered write-back. With few columns it is half the work, so each case has straight code.
template <int kVectors>
HWY_INLINE void write_back(const TileSums& sums, const int32_t* rows, float* output,
                           const Finish& finish) {
  const float* residual = finish.residual;
  if (finish.activation == Activation::kRelu) {
    if (residual != nullptr) return store_sums<kVectors, true, true>(sums, rows, output, residual);
    return store_sums<kVectors, false, true>(sums, rows, output, residual);
  }
  if (residual != nullptr) return store_sums<kVectors, true, false>(sums, rows, output, residual);
  store_sums<kVectors, false, false>(sums, rows, output, residual);
}

/// Columns [first, first + count) of a run as f32, widened into `buffer` if need be.
HWY_INLINE const float* chunk_weights(const Run& run, int64_t first, int64_t count, float* buffer) {
  if (run.storage == DType::kF32)
    return static_cast<const float*>(run.values) + first * run.strip_rows;
  const auto* halves = static_cast<const hwy::float16_t*>(run.values) + first * run.strip_rows;
  for (int64_t i = 0; i < count * run.strip_rows; i += kLanes) {
    hn::Store(load_weights(kFloats, halves + i), kFloats, buffer + i);
  }
  return buffer;
}

template <int kVectors, bool kFollows = false>
HWY_NOINLINE void multiply_vectors(const PanelJob& job, Lookahead& next_weights,
                                   Lookahead& next_activations) {
  const Run& run = job.run;
  HWY_ALIGN float widened[kChunkColumns * 2 * kLanes];
  HWY_ALIGN float partial_sums[2 * kLanes * kPanelWidth];

  const int chunks = std::max(1, (run.count + kChunkColumns - 1) / kChunkColumns);
  const int chunk_columns = chunks == 1 ? run.count : (run.count + chunks - 1) / chunks;
  for (int chunk = 0; chunk < chunks; ++chunk) {
    const int first = chunk * chunk_columns;
    const int count = std::min(chunk_columns, run.count - first);
    const float* weights = chunk_weights(run, first, count, widened);
    for (int row = 0; row < run.strip_rows; row += kTileRows) {
      const Lookahead::Cursor weight_cursor = next_weights.take(count);
      const Lookahead::Cursor activation_cursor = next_activations.take(count);
      float* parked = partial_sums + row * kPanelWidth;
      TileSums sums;
      if (chunk == 0) {
        start_sums<kVectors>(sums, job, row);
      } else {
        load_sums<kVectors>(sums, [&](int at) { return parked + at * kPanelWidth; });
      }
      add_columns<kVectors, kFollows>(sums, job, row, {first, first + count}, weights + row,
                                      weight_cursor, activation_cursor);
      if (chunk < chunks - 1) {
        static constexpr std::array kInOrder = {0, 1, 2, 3, 4, 5, 6, 7};
        write_back<kVectors>(sums, kInOrder.data(), parked, {});
      } else {
        write_back<kVectors>(sums, job.rows + row, job.output, job.finish);
      }
    }
  }
}

void multiply_panel(const PanelJob& job, Lookahead& weights, Lookahead& activations) {
  if (job.vectors == 3 && job.next_panel != nullptr)
    multiply_vectors<3, true>(job, weights, activations);
  if (job.vectors == 3 && job.next_panel == nullptr) multiply_vectors<3>(job, weights, activations);
  if (job.vectors == 2) multiply_vectors<2>(job, weights, activations);
  if (job.vectors == 1) multiply_vectors<1>(job, weights, activations);
  if (!is_smooth(job.finish.activation)) return;
  for (int row = 0; row < job.run.strip_rows && job.rows[row] >= 0; ++row) {
    finish_smooth(job.output + int64_t{job.rows[row]} * kPanelWidth, int64_t{job.vectors} * kLanes,
                  job.finish.activation);
  }
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
