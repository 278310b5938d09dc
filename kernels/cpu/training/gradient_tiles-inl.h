// The two tiles of the backward pass. Inside a slice both products are dense, and both read the
// strip's rows of the output's gradient, which are gathered once. README.md has the picture.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

constexpr int kMostStripRows = 2 * kLanes;
/// The rows of a plane whose strip is narrower than a vector.
constexpr int kNarrowRows = std::min(8, kLanes);

/// Calls tiles[size - 1](first) for as few runs of nearly equal size as cover `count` columns.
template <class Tiles, class... Arguments>
HWY_INLINE void run_column_tiles(const Tiles& tiles, int count, Arguments&&... arguments) {
  constexpr int kMostColumns = std::tuple_size_v<Tiles>;
  for (int first = 0; first < count;) {
    const int left = count - first;
    const int size = left >= 2 * kMostColumns ? kMostColumns
                     : left > kMostColumns    ? left / 2
                                              : left;
    tiles[size - 1](first, arguments...);
    first += size;
  }
}

/// Vectors run along the tokens and weights are broadcast, as in the forward tile, but the sums
/// belong to columns. `rows` is [strips of the pair][kMostStripRows][kPanelWidth].
template <int kPlaneRows, int kVectors, int kColumns>
void add_input_tile(int first, std::span<const Slice> pair, const float* rows, GradientJob& job) {
  TileSums sums;
  SHFLBW_UNROLLED for (int column = 0; column < kColumns; ++column) {
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[column][v] = hn::Zero(kFloats);
  }
  Lookahead input_ahead = job.next_input;
  Lookahead grad_ahead = job.next_input_grad;
  for (const Slice& slice : pair) {
    const float* plane = static_cast<const float*>(slice.values) + first * kPlaneRows;
    for (int top = 0; top < slice.rows; top += kPlaneRows, plane += slice.plane_size) {
      const auto* panel = reinterpret_cast<const char*>(rows + top * kPanelWidth);
      _Pragma("GCC unroll 1") for (int row = 0; row < kPlaneRows; ++row) {
        input_ahead.step();
        grad_ahead.step();
        add_outer_product<kVectors, kColumns>(sums, plane + row, panel,
                                              sizeof(float) * kPanelWidth * row, kPlaneRows);
      }
    }
    rows += kMostStripRows * kPanelWidth;
  }
  const uint32_t* offsets = pair[0].panel_offsets + first;
  auto* const staged = reinterpret_cast<char*>(job.input_grad);
  SHFLBW_UNROLLED for (int column = 0; column < kColumns; ++column) {
    auto* target = reinterpret_cast<float*>(staged + offsets[column]);
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v, target += kLanes)
        hn::Store(hn::Add(sums[column][v], hn::Load(kFloats, target)), kFloats, target);
  }
  input_ahead.start_tile();
  grad_ahead.start_tile();
  job.next_input = input_ahead;
  job.next_input_grad = grad_ahead;
}

template <int kPlaneRows, int... kIndex>
void add_input_tiles(std::span<const Slice> pair, const float* rows, int vectors, GradientJob& job,
                     std::integer_sequence<int, kIndex...> /*sizes*/) {
  static constexpr std::array kTiles = {std::array{add_input_tile<kPlaneRows, 1, kIndex + 1>...},
                                        std::array{add_input_tile<kPlaneRows, 2, kIndex + 1>...},
                                        std::array{add_input_tile<kPlaneRows, 3, kIndex + 1>...}};
  run_column_tiles(kTiles[vectors - 1], pair[0].count, pair, rows, job);
}

/// A tile's sums of a strip's rows, for a step of one token.
struct WholeVectors {
  static constexpr int kTokens = 1;
  static constexpr int kRows = kLanes;

  static HWY_INLINE Vector spread(const float* inputs, int /*count*/) {
    return hn::Set(kFloats, *inputs);
  }
  static HWY_INLINE void add(Vector sums, float* target) {
    hn::Store(hn::Add(sums, hn::Load(kFloats, target)), kFloats, target);
  }
};

/// Rows that fill only half a vector take two tokens a step, in neighbouring lanes.
struct TokenPairs {
  static constexpr int kTokens = 2;
  static constexpr int kRows = kLanes / 2;
  static constexpr hn::Half<Floats> kHalf{};

  static HWY_INLINE Vector spread(const float* inputs, int count) {
    uint64_t pair = 0;
    std::memcpy(&pair, inputs, count * sizeof(float));
    return hn::BitCast(kFloats, hn::Set(hn::Repartition<uint64_t, Floats>(), pair));
  }
  static HWY_INLINE void add(Vector sums, float* target) {
    const Vector rows =
        hn::Add(hn::ConcatEven(kFloats, sums, sums), hn::ConcatOdd(kFloats, sums, sums));
    hn::Store(hn::Add(hn::LowerHalf(kHalf, rows), hn::Load(kHalf, target)), kHalf, target);
  }

  /// Puts each pair in the place of its first token.
  static HWY_INLINE void interleave(float* by_token, int tokens) {
    HWY_ALIGN int32_t order[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) order[lane] = lane / 2 + lane % 2 * kRows;
    const auto indices = hn::SetTableIndices(kFloats, order);
    for (; tokens > 0; tokens -= 2, by_token += 2 * kMostStripRows) {
      const Vector both = hn::Combine(kFloats, hn::Load(kHalf, by_token + kMostStripRows),
                                      hn::Load(kHalf, by_token));
      hn::Store(hn::TableLookupLanes(both, indices), kFloats, by_token);
    }
  }
};

/// Vectors run along the strip's rows and inputs are broadcast, so the sums have the layout of the
/// values. `by_token` is [tokens][kMostStripRows].
template <class Form, int kPlanes, int kColumns>
void add_values_tile(int first, const Slice& slice, const float* by_token, GradientJob& job) {
  Vector sums[kColumns][kPlanes];
  const float* inputs[kColumns];
  SHFLBW_UNROLLED for (int column = 0; column < kColumns; ++column) {
    inputs[column] = reinterpret_cast<const float*>(reinterpret_cast<const char*>(job.input) +
                                                    slice.panel_offsets[first + column]);
    SHFLBW_UNROLLED for (int p = 0; p < kPlanes; ++p) sums[column][p] = hn::Zero(kFloats);
  }
  const auto add_tokens = [&](int64_t token, int count) HWY_ATTR __attribute__((always_inline)) {
    Vector grads[kPlanes];
    SHFLBW_UNROLLED for (int p = 0; p < kPlanes; ++p) grads[p] =
        hn::Load(kFloats, by_token + token * kMostStripRows + p * kLanes);
    SHFLBW_UNROLLED for (int column = 0; column < kColumns; ++column) {
      const Vector input = Form::spread(inputs[column] + token, count);
      SHFLBW_UNROLLED for (int p = 0; p < kPlanes; ++p) sums[column][p] =
          hn::MulAdd(input, grads[p], sums[column][p]);
    }
  };
  Lookahead ahead = job.next_output_grad;
  const int64_t whole = job.tokens & -Form::kTokens;
  _Pragma("GCC unroll 1") for (int64_t token = 0; token < whole; token += Form::kTokens) {
    ahead.step();
    add_tokens(token, Form::kTokens);
  }
  // What is staged past the last token may be NaN.
  if (whole < job.tokens) add_tokens(whole, 1);
  float* plane = job.values_grad + (static_cast<const float*>(slice.values) - job.values) +
                 first * Form::kRows;
  const int64_t plane_size = slice.plane_size;
  SHFLBW_UNROLLED for (int p = 0; p < kPlanes; ++p, plane += plane_size) {
    SHFLBW_UNROLLED for (int column = 0; column < kColumns; ++column)
        Form::add(sums[column][p], plane + column * Form::kRows);
  }
  ahead.start_tile();
  job.next_output_grad = ahead;
}

template <class Form, int kPlanes, int... kIndex>
void add_values_tiles(const Slice& slice, const float* by_token, GradientJob& job,
                      std::integer_sequence<int, kIndex...> /*sizes*/) {
  static constexpr std::array kTiles = {add_values_tile<Form, kPlanes, kIndex + 1>...};
  run_column_tiles(kTiles, slice.count, slice, by_token, job);
}

HWY_INLINE void add_values_gradient(const Slice& slice, const float* rows, int vectors,
                                    GradientJob& job) {
  HWY_ALIGN float by_token[kPanelWidth * kMostStripRows];
  for (int top = 0; top < slice.strip_rows; top += kLanes) {
    for (int token = 0; token < vectors * kLanes; token += kLanes) {
      transpose_square(rows + top * kPanelWidth + token, kPanelWidth,
                       by_token + token * kMostStripRows + top, kMostStripRows);
    }
  }
  constexpr auto kSizes = std::make_integer_sequence<int, kValuesTileColumns>();
  constexpr auto kTwoPlaneSizes =
      std::make_integer_sequence<int, std::min(kValuesTileColumns, kSumRegisters / 2)>();
  if (slice.strip_rows == kMostStripRows) {
    add_values_tiles<WholeVectors, 2>(slice, by_token, job, kTwoPlaneSizes);
  } else if (slice.strip_rows == kLanes) {
    add_values_tiles<WholeVectors, 1>(slice, by_token, job, kSizes);
  } else if constexpr (kNarrowRows < kLanes) {
    TokenPairs::interleave(by_token, job.tokens);
    add_values_tiles<TokenPairs, 1>(slice, by_token, job, kSizes);
  }
}

/// Undoes the shuffle for one strip. Zeros stand for its padding, which so gets no gradient.
HWY_INLINE void gather_rows(const Slice& slice, const float* panel, int vectors, float* rows) {
  for (int row = 0; row < slice.rows; ++row) {
    const float* source = panel + slice.row_offsets[row];
    SHFLBW_UNROLLED for (int v = 0; v < kPanelVectors; ++v) {
      if (v < vectors)
        hn::Store(hn::Load(kFloats, source + v * kLanes), kFloats,
                  rows + row * kPanelWidth + v * kLanes);
    }
  }
  std::fill(rows + slice.rows * kPanelWidth,
            rows + std::max(slice.strip_rows, kLanes) * kPanelWidth, 0.F);
}

void add_gradients(std::span<const Slice> slices, GradientJob& job) {
  constexpr auto kSizes = std::make_integer_sequence<int, kTileRows>();
  const int vectors = (job.tokens + kLanes - 1) / kLanes;
  HWY_ALIGN float rows[2][kMostStripRows * kPanelWidth];
  while (!slices.empty()) {
    const std::span<const Slice> pair = leading_pair(slices);
    slices = slices.subspan(pair.size());
    if (pair[0].count == 0) continue;
    for (size_t i = 0; i < pair.size(); ++i)
      gather_rows(pair[i], job.output_grad, vectors, rows[i]);
    if (job.input_grad != nullptr && pair[0].strip_rows >= kLanes) {
      add_input_tiles<kLanes>(pair, rows[0], vectors, job, kSizes);
    } else if (job.input_grad != nullptr) {
      add_input_tiles<kNarrowRows>(pair, rows[0], vectors, job, kSizes);
    }
    for (size_t i = 0; i < pair.size() && job.values_grad != nullptr; ++i)
      add_values_gradient(pair[i], rows[i], vectors, job);
  }
}

/// Adds the lanes that one pick would take to the places that it would take them from. Under one
/// tap no two pixels read the same place.
template <bool kPermutes>
HWY_INLINE void unstitch_pick(const StitchJob& job, int64_t pick, StitchedRows rows) {
  const int8_t* lanes = job.picks.lanes + pick * kLanes;
  std::array<int8_t, kLanes> inverse;
  if (kPermutes) {
    inverse.fill(-1);
    for (int8_t lane = 0; lane < kLanes; ++lane) {
      if (lanes[lane] >= 0) inverse[lanes[lane]] = lane;
    }
  }
  const LanePicker picker(kPermutes ? inverse.data() : lanes);
  float* const first = job.input + job.picks.source(pick);
  for (; rows.channel_offsets != rows.end; ++rows.channel_offsets, rows.staged += kPanelWidth) {
    float* target = first + *rows.channel_offsets;
    const Vector share = picker.take<kPermutes>(hn::Load(kFloats, rows.staged));
    hn::StoreU(hn::Add(share, hn::LoadU(kFloats, target)), kFloats, target);
  }
}

HWY_INLINE void unstitch_vector(const StitchJob& job, Stitch stitch, StitchedRows rows) {
  for (int64_t pick = stitch.first_pick; pick < stitch.first_pick + stitch.picks; ++pick) {
    if (stitch.only_masks) {
      unstitch_pick<false>(job, pick, rows);
    } else {
      unstitch_pick<true>(job, pick, rows);
    }
  }
}

void unstitch(const StitchJob& job) {
  for_each_stitch<unstitch_vector>(job);
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
