// The batch kernel: vectors run along the tokens of a panel and weights are broadcast. A core that
// shares its decoder with another hardware thread is bound by the count of instructions, so the
// tile does little but load and multiply.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

constexpr int kTileRows = kSumRegisters / kPanelVectors;
constexpr int kRowLines = ceil_div(kPanelWidth, kLineFloats);
/// The tiles of a strip take turns over this many columns, so that only the first reads L2.
constexpr int kChunkColumns = 96;

/// Unrolled further, the AVX-512 tile spills sums.
constexpr int kUnrolledColumns = kLanes == 16 ? 2 : 4;

using TileSums = Vector[kTileRows][kPanelVectors];

/// sums[row] += weights[row * step] * tokens, which lie `offset` bytes into the panel.
template <int kVectors, int kRows = kTileRows>
HWY_INLINE void add_outer_product(TileSums& sums, const float* weights, const char* panel,
                                  uint64_t offset, int64_t step = 1) {
  const auto* tokens = reinterpret_cast<const float*>(panel + offset);
  Vector inputs[kVectors];
  SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) inputs[v] =
      hn::Load(kFloats, tokens + v * kLanes);
  SHFLBW_UNROLLED for (int row = 0; row < kRows; ++row) {
    const Vector weight = hn::Set(kFloats, weights[row * step]);
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[row][v] =
        hn::MulAdd(weight, inputs[v], sums[row][v]);
  }
}

#if HWY_TARGET == HWY_AVX2
/// The full AVX2 tile needs all 16 registers. Left to itself GCC spills sums, which halves the
/// speed, so the four temporaries are named. No operand is left to declare the panel as read; the
/// function that this is inlined into never writes it.
template <>
HWY_INLINE void add_outer_product<3>(TileSums& sums, const float* weights, const char* panel,
                                     uint64_t offset, int64_t step) {
  // clang-format off
  // NOLINTBEGIN(readability-isolate-declaration)
  auto a0 = sums[0][0].raw, a1 = sums[0][1].raw, a2 = sums[0][2].raw;
  auto b0 = sums[1][0].raw, b1 = sums[1][1].raw, b2 = sums[1][2].raw;
  auto c0 = sums[2][0].raw, c1 = sums[2][1].raw, c2 = sums[2][2].raw;
  auto d0 = sums[3][0].raw, d1 = sums[3][1].raw, d2 = sums[3][2].raw;
  // NOLINTEND(readability-isolate-declaration)
#define SHFLBW_ADD_ROW(weight, first, second, third) \
      "vbroadcastss %[" #weight "], %%ymm15\n"       \
      "vfmadd231ps %%ymm12, %%ymm15, %" #first "\n"  \
      "vfmadd231ps %%ymm13, %%ymm15, %" #second "\n" \
      "vfmadd231ps %%ymm14, %%ymm15, %" #third "\n"
  asm("vmovaps (%[panel], %[offset]), %%ymm12\n"
      "vmovaps 32(%[panel], %[offset]), %%ymm13\n"
      "vmovaps 64(%[panel], %[offset]), %%ymm14\n"
      SHFLBW_ADD_ROW(a, 0, 1, 2)
      SHFLBW_ADD_ROW(b, 3, 4, 5)
      SHFLBW_ADD_ROW(c, 6, 7, 8)
      SHFLBW_ADD_ROW(d, 9, 10, 11)
      : "+x"(a0), "+x"(a1), "+x"(a2), "+x"(b0), "+x"(b1), "+x"(b2),
        "+x"(c0), "+x"(c1), "+x"(c2), "+x"(d0), "+x"(d1), "+x"(d2)
      : [a] "m"(weights[0]), [b] "m"(weights[step]), [c] "m"(weights[2 * step]),
        [d] "m"(weights[3 * step]), [panel] "r"(panel), [offset] "r"(offset)
      : "xmm12", "xmm13", "xmm14", "xmm15");
#undef SHFLBW_ADD_ROW
  sums[0][0].raw = a0; sums[0][1].raw = a1; sums[0][2].raw = a2;
  sums[1][0].raw = b0; sums[1][1].raw = b1; sums[1][2].raw = b2;
  sums[2][0].raw = c0; sums[2][1].raw = c1; sums[2][2].raw = c2;
  sums[3][0].raw = d0; sums[3][1].raw = d1; sums[3][2].raw = d2;
  // clang-format on
}
#endif

/// Sets sums[row] from the vectors at `source + offsets[row]`.
template <int kVectors>
HWY_INLINE void load_sums(TileSums& sums, const float* source, const int32_t* offsets) {
  SHFLBW_UNROLLED for (int row = 0; row < kTileRows; ++row) {
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[row][v] =
        hn::Load(kFloats, source + offsets[row] + v * kLanes);
  }
}

/// Last row first: padding has the offset of the real row before it, which then overwrites it.
template <int kVectors, bool kAdds, bool kRectifies>
HWY_INLINE void store_sums(const TileSums& sums, const int32_t* offsets, float* output,
                           const float* residual) {
  SHFLBW_UNROLLED for (int row = kTileRows - 1; row >= 0; --row) {
    float* target = output + offsets[row];
    const float* addend = kAdds ? residual + offsets[row] : nullptr;
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) {
      Vector sum = sums[row][v];
      if (kAdds) sum = hn::Add(sum, hn::Load(kFloats, addend + v * kLanes));
      hn::Store(kRectifies ? rectify(sum) : sum, kFloats, target + v * kLanes);
    }
  }
}

/// The reordered write-back. With few columns it is half the work, so each case has straight code.
template <int kVectors>
HWY_INLINE void write_back(const TileSums& sums, const int32_t* offsets, float* output,
                           const EpilogueView& epilogue) {
  const float* residual = epilogue.residual;
  if (epilogue.activation == Activation::kRelu) {
    if (residual != nullptr)
      return store_sums<kVectors, true, true>(sums, offsets, output, residual);
    return store_sums<kVectors, false, true>(sums, offsets, output, residual);
  }
  if (residual != nullptr)
    return store_sums<kVectors, true, false>(sums, offsets, output, residual);
  store_sums<kVectors, false, false>(sums, offsets, output, residual);
}

/// Prefetches as many floats as a tile writes, in order of address rather than shuffled.
HWY_INLINE void prefetch_tile(const float* panel, int64_t first_row) {
  if (panel == nullptr) return;
  SHFLBW_UNROLLED for (int i = 0; i < kTileRows * kPanelWidth; i += kLineFloats)
      prefetch_into_l2(panel + first_row * kPanelWidth + i);
}

HWY_INLINE void prefetch_rows(const float* panel, const int32_t* offsets) {
  if (panel == nullptr) return;
  SHFLBW_UNROLLED for (int row = 0; row < kTileRows; ++row) {
    SHFLBW_UNROLLED for (int line = 0; line < kRowLines; ++line)
        prefetch_into_l2(panel + offsets[row] + line * kLineFloats);
  }
}

/// Where the sums of a tile's rows wait between chunks.
constexpr auto kParkedOffsets = [] {
  std::array<int32_t, kTileRows> offsets{};
  for (int row = 0; row < kTileRows; ++row) offsets[row] = row * kPanelWidth;
  return offsets;
}();

template <int kVectors>
HWY_INLINE void start_sums(TileSums& sums, const Slice& slice, int64_t row, const PanelJob& job) {
  const int32_t* offsets = slice.row_offsets + row;
  prefetch_tile(job.next_output, slice.first_row + row);
  prefetch_tile(job.next_residual, slice.first_row + row);
  if (job.starts_cold) {
    prefetch_rows(job.output, offsets);
    prefetch_rows(job.epilogue.residual, offsets);
  }
  if (slice.bias == nullptr) return load_sums<kVectors>(sums, job.output, offsets);
  SHFLBW_UNROLLED for (int i = 0; i < kTileRows; ++i) {
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[i][v] =
        hn::Set(kFloats, slice.bias[row + i]);
  }
}

/// `weights` are the tile's in the first of `count` columns, and `stride` apart.
template <int kVectors>
HWY_INLINE void add_columns(TileSums& sums, const float* input, const uint32_t* offsets,
                            const float* weights, int64_t stride, int count, Lookaheads& ahead) {
  constexpr int kStep = Lookahead::kStepColumns;
  const auto* panel = reinterpret_cast<const char*>(input);
  const uint32_t* const end = offsets + count;
  const uint32_t* const end_of_steps = offsets + (count & -kStep);
  for (; offsets != end_of_steps; offsets += kStep, weights += kStep * stride) {
    ahead.weights.step();
    ahead.input.step();
    _Pragma("GCC unroll kUnrolledColumns") for (int index = 0; index < kStep; ++index)
        add_outer_product<kVectors>(sums, weights + index * stride, panel, offsets[index]);
  }
  _Pragma("GCC unroll 1") for (; offsets != end; ++offsets, weights += stride)
      add_outer_product<kVectors>(sums, weights, panel, *offsets);
}

/// Some columns of one slice. Between chunks the sums wait in `parked`. With kFullStrips, which are
/// a vector high or more, the weights' stride is a constant.
template <int kVectors, bool kFullStrips>
HWY_INLINE void multiply_chunk(const Slice& slice, int first, int count, const PanelJob& job,
                               float* parked, Lookaheads& ahead) {
  const int64_t stride = kFullStrips ? kLanes : std::min(slice.strip_rows, kLanes);
  const float* weights = static_cast<const float*>(slice.values) + first * stride;
  const bool is_last = first + count == slice.count;
  for (int64_t row = 0; row < slice.rows; row += kTileRows) {
    if (slice.strip_rows > kLanes) ahead.weights.switch_streams();
    ahead.weights.start_tile();
    ahead.input.start_tile();
    TileSums sums;
    if (first > 0) {
      load_sums<kVectors>(sums, parked + row * kPanelWidth, kParkedOffsets.data());
    } else {
      start_sums<kVectors>(sums, slice, row, job);
    }
    const int64_t tile_offset = row < kLanes ? row : slice.plane_size + row - kLanes;
    add_columns<kVectors>(sums, job.input, slice.panel_offsets + first, weights + tile_offset,
                          stride, count, ahead);
    if (is_last) {
      write_back<kVectors>(sums, slice.row_offsets + row, job.output, job.epilogue);
    } else {
      write_back<kVectors>(sums, kParkedOffsets.data(), parked + row * kPanelWidth, {});
    }
  }
}

template <int kVectors, bool kFullStrips = false>
HWY_NOINLINE void multiply_slices(std::span<const Slice> slices, const PanelJob& job,
                                  Lookaheads& shared_ahead) {
  HWY_ALIGN float parked[2][2 * kLanes * kPanelWidth];
  Lookaheads ahead = shared_ahead;  // A copy can live in registers.
  while (!slices.empty()) {
    const std::span<const Slice> pair = leading_pair(slices);
    slices = slices.subspan(pair.size());
    int first = 0;
    do {
      // A short last chunk joins the one before it.
      const int left = pair[0].count - first;
      const int count = left < kChunkColumns * 3 / 2 ? left : kChunkColumns;
      for (size_t i = 0; i < pair.size(); ++i)
        multiply_chunk<kVectors, kFullStrips>(pair[i], first, count, job, parked[i], ahead);
      first += count;
    } while (first < pair[0].count);
  }
  shared_ahead = ahead;
}

HWY_INLINE void activate_smooth_rows(std::span<const Slice> slices, const PanelJob& job) {
  if (!is_smooth(job.epilogue.activation)) return;
  for (const Slice& slice : slices) {
    for (int row = 0; row < slice.rows; ++row) {
      activate_smooth(job.output + slice.row_offsets[row], int64_t{job.vectors} * kLanes,
                      job.epilogue.activation);
    }
  }
}

void multiply_panel(std::span<const Slice> slices, const PanelJob& job, Lookaheads& ahead) {
  const bool is_full = slices[0].strip_rows >= kLanes;
  if (job.vectors == 1) {
    multiply_slices<1>(slices, job, ahead);
  } else if (job.vectors == 2 && is_full) {
    multiply_slices<2, true>(slices, job, ahead);
  } else if (job.vectors == 2) {
    multiply_slices<2>(slices, job, ahead);
  } else if (is_full) {
    multiply_slices<3, true>(slices, job, ahead);
  } else {
    multiply_slices<3>(slices, job, ahead);
  }
  activate_smooth_rows(slices, job);
}

void widen(const void* halves, int64_t count, float* floats) {
  _Pragma("GCC unroll 4") for (int64_t i = 0; i < count; i += kLanes) {
    hn::Store(load_weights(kFloats, static_cast<const hwy::float16_t*>(halves) + i), kFloats,
              floats + i);
  }
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
