// The kernel for few tokens: vectors run along the rows of a strip and inputs are broadcast, so no
// lane is wasted on absent tokens and nothing is transposed.

namespace shflbw::cpu::HWY_NAMESPACE {

constexpr int kTileTokens = kSumRegisters / 2;

/// `staged` is [tokens][kTokenStride], or with kInPanel a panel.
template <class Value, class Tag, int kVectors, bool kInPanel, int kTokens>
void multiply_token_tile(const Run& run, const float* staged, float* output, int64_t stride) {
  constexpr Tag kTag;
  constexpr int kWidth = hn::MaxLanes(kTag);
  constexpr int kStripRows = kVectors * kWidth;
  constexpr int kLineValues = 64 / sizeof(Value);
  constexpr int kPrefetchValues = 2048 / sizeof(Value);

  hn::Vec<Tag> sums[kTokens][kVectors];
  SHFLBW_UNROLLED for (int token = 0; token < kTokens; ++token) {
    const float* start = run.bias ? run.bias : output + token * stride;
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[token][v] =
        hn::LoadU(kTag, start + v * kWidth);
  }

  const auto* values = static_cast<const Value*>(run.values);
  const int count = run.count;
  _Pragma("GCC unroll 2") for (int column = 0; column < count; ++column, values += kStripRows) {
    const float* inputs =
        kInPanel ? reinterpret_cast<const float*>(reinterpret_cast<const char*>(staged) +
                                                  run.panel_offsets[column])
                 : staged + run.slots[column];
    hn::Vec<Tag> weights[kVectors];
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) weights[v] =
        load_weights(kTag, values + v * kWidth);
    SHFLBW_UNROLLED for (int i = 0; i < kStripRows; i += kLineValues)
        __builtin_prefetch(values + kPrefetchValues + i);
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
void multiply_token_tiles(const Run& run, const float* staged, int tokens, float* sums,
                          int64_t stride, std::integer_sequence<int, kIndex...> /*sizes*/) {
  static constexpr std::array kTiles = {
      multiply_token_tile<Value, Tag, kVectors, kInPanel, kIndex + 1>...};
  for (int tiles = (tokens + kTileTokens - 1) / kTileTokens; tiles > 0; --tiles) {
    const int count = tiles == 1 ? tokens : tokens / tiles;
    kTiles[count - 1](run, staged, sums, stride);
    staged += kInPanel ? count : int64_t{count} * kTokenStride;
    sums += count * stride;
    tokens -= count;
  }
}

template <class Value>
void multiply_tokens_of(const Run& run, const float* staged, int tokens, float* sums,
                        int64_t stride) {
  constexpr auto kSizes = std::make_integer_sequence<int, kTileTokens>();
  if (run.strip_rows == 2 * kLanes) {
    multiply_token_tiles<Value, Floats, 2>(run, staged, tokens, sums, stride, kSizes);
  } else if constexpr (kLanes >= 8) {
    if (run.strip_rows == kLanes) {
      multiply_token_tiles<Value, Floats, 1>(run, staged, tokens, sums, stride, kSizes);
    } else {
      multiply_token_tiles<Value, hn::CappedTag<float, 8>, 1>(run, staged, tokens, sums, stride,
                                                              kSizes);
    }
  }
}

void multiply_tokens(const Run& run, const float* staged, int tokens, float* sums, int64_t stride) {
  if (run.storage == DType::kF32) {
    multiply_tokens_of<float>(run, staged, tokens, sums, stride);
  } else {
    multiply_tokens_of<hwy::float16_t>(run, staged, tokens, sums, stride);
  }
}

void unshuffle(const float* sums, const int32_t* positions, int64_t rows, float* output,
               Finish finish) {
  for (int64_t row = 0; row < rows; row += kLanes) {
    const Vector gathered = positions == nullptr
                                ? hn::LoadU(kFloats, sums + row)
                                : hn::GatherIndex(kFloats, sums, hn::LoadU(kInts, positions + row));
    finish_and_store(gathered, rows - row, finish, output, row);
  }
  if (is_smooth(finish.activation)) finish_smooth(output, rows, finish.activation);
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
