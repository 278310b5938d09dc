// The kernel for few tokens: vectors run along the rows of a strip and inputs are broadcast, so no
// lane is wasted on absent tokens and nothing is transposed. The weights are left to the hardware's
// prefetcher, which measured faster than prefetch instructions, from cache and from DRAM.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

constexpr int kTileTokens = kSumRegisters / 2;
/// With so few tokens a strip has too few sums to hide the latency of their additions, so a tile
/// takes a pair of strips. Not of f16, where the two short streams measured slower from DRAM.
constexpr int kPairTokens = 2;

/// `staged` is [tokens][kTokenStride], or with kInPanel a panel. Four vectors are a pair of slices,
/// the second of which follows `slice` in its values, bias and output.
template <class Value, class Tag, int kVectors, bool kInPanel, int kTokens>
void multiply_token_tile(const Slice& slice, const float* staged, float* output, int64_t stride) {
  constexpr Tag kTag;
  constexpr int kWidth = hn::MaxLanes(kTag);

  hn::Vec<Tag> sums[kTokens][kVectors];
  SHFLBW_UNROLLED for (int token = 0; token < kTokens; ++token) {
    const float* start = slice.bias ? slice.bias : output + token * stride;
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[token][v] =
        hn::LoadU(kTag, start + v * kWidth);
  }

  const auto* values = static_cast<const Value*>(slice.values);
  const int64_t count = slice.count;
  _Pragma("GCC unroll 4") for (int64_t column = 0; column < count; ++column, values += kWidth) {
    const float* inputs = staged + slice.slots[column];
    if (kInPanel) {
      inputs = reinterpret_cast<const float*>(reinterpret_cast<const char*>(staged) +
                                              slice.panel_offsets[column]);
    }
    hn::Vec<Tag> weights[kVectors];
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) weights[v] =
        load_weights(kTag, values + v / 2 * count * kWidth + v % 2 * slice.plane_size);
    SHFLBW_UNROLLED for (int token = 0; token < kTokens; ++token) {
      const auto input = hn::Set(kTag, inputs[kInPanel ? token : token * kTokenStride]);
      SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[token][v] =
          hn::MulAdd(input, weights[v], sums[token][v]);
    }
  }

  SHFLBW_UNROLLED for (int token = 0; token < kTokens; ++token) {
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v)
        hn::StoreU(sums[token][v], kTag, output + token * stride + v * kWidth);
  }
}

/// Splits the tokens evenly over as few tiles as hold them.
template <class Value, class Tag, int kVectors, bool kInPanel = false, int... kIndex>
void multiply_token_tiles(const Slice& slice, const float* staged, int tokens, float* sums,
                          int64_t stride, std::integer_sequence<int, kIndex...> /*sizes*/) {
  static constexpr std::array kTiles = {
      multiply_token_tile<Value, Tag, kVectors, kInPanel, kIndex + 1>...};
  constexpr int kMostTokens = sizeof...(kIndex);
  for (int tiles = (tokens + kMostTokens - 1) / kMostTokens; tiles > 0; --tiles) {
    const int count = tiles == 1 ? tokens : tokens / tiles;
    kTiles[count - 1](slice, staged, sums, stride);
    staged += kInPanel ? count : int64_t{count} * kTokenStride;
    sums += count * stride;
    tokens -= count;
  }
}

template <class Value>
void multiply_tokens_of(std::span<const Slice> slices, const float* staged, int tokens, float* sums,
                        int64_t stride) {
  constexpr auto kSizes = std::make_integer_sequence<int, kTileTokens>();
  while (!slices.empty()) {
    const Slice& slice = slices[0];
    const bool is_full = slice.strip_rows == 2 * kLanes;
    if constexpr (std::is_same_v<Value, float>) {
      if (is_full && tokens <= kPairTokens && leading_pair(slices).size() == 2) {
        multiply_token_tiles<Value, Floats, 4>(slice, staged, tokens, sums, stride,
                                               std::make_integer_sequence<int, kPairTokens>());
        sums += int64_t{2} * slice.strip_rows;
        slices = slices.subspan(2);
        continue;
      }
    }
    if (is_full) {
      multiply_token_tiles<Value, Floats, 2>(slice, staged, tokens, sums, stride, kSizes);
    } else if constexpr (kLanes >= 8) {
      if (slice.strip_rows == kLanes) {
        multiply_token_tiles<Value, Floats, 1>(slice, staged, tokens, sums, stride, kSizes);
      } else {
        multiply_token_tiles<Value, hn::CappedTag<float, 8>, 1>(slice, staged, tokens, sums, stride,
                                                                kSizes);
      }
    }
    sums += slice.strip_rows;
    slices = slices.subspan(1);
  }
}

void multiply_tokens(std::span<const Slice> slices, const float* staged, int tokens, float* sums,
                     int64_t stride) {
  if (!slices.empty() && slices[0].storage == DType::kF32) {
    multiply_tokens_of<float>(slices, staged, tokens, sums, stride);
  } else {
    multiply_tokens_of<hwy::float16_t>(slices, staged, tokens, sums, stride);
  }
}

void unshuffle(const float* sums, const int32_t* positions, int64_t rows, float* output,
               EpilogueView epilogue) {
  if (positions == nullptr) {
    if (sums != output) std::copy_n(sums, rows, output);
  } else {
    // Scalar moves measured faster than a gather instruction.
    _Pragma("GCC unroll 8") for (int64_t row = 0; row < rows; ++row) output[row] =
        sums[positions[row]];
  }
  if (epilogue.residual == nullptr && epilogue.activation == Activation::kNone) return;
  int64_t row = 0;
  for (; row + kLanes <= rows; row += kLanes)
    hn::StoreU(apply_epilogue(hn::LoadU(kFloats, output + row), epilogue, row), kFloats,
               output + row);
  if (row < rows) {
    HWY_ALIGN float last[kLanes] = {};
    std::copy_n(output + row, rows - row, last);
    store_with_epilogue(hn::Load(kFloats, last), rows - row, epilogue, output, row);
  }
  if (is_smooth(epilogue.activation)) activate_smooth(output, rows, epilogue.activation);
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
