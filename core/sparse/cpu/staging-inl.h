// Moves activations into panels and out of them.

namespace shflbw::cpu::HWY_NAMESPACE {

/// Each round rotates the bits of (row, lane) by one, so log2(lanes) rounds swap the two.
HWY_INLINE void transpose(Vector (&square)[kLanes]) {
  SHFLBW_UNROLLED for (int round = 1; round < kLanes; round *= 2) {
    Vector next[kLanes];
    SHFLBW_UNROLLED for (int i = 0; i < kLanes / 2; ++i) {
      next[i] = hn::ConcatEven(kFloats, square[2 * i + 1], square[2 * i]);
      next[i + kLanes / 2] = hn::ConcatOdd(kFloats, square[2 * i + 1], square[2 * i]);
    }
    SHFLBW_UNROLLED for (int i = 0; i < kLanes; ++i) square[i] = next[i];
  }
}

HWY_INLINE void transpose_square(const float* source, int64_t source_stride, float* target,
                                 int64_t target_stride, const Finish& finish = {}) {
  Vector square[kLanes];
  SHFLBW_UNROLLED for (int i = 0; i < kLanes; ++i) square[i] =
      hn::LoadU(kFloats, source + i * source_stride);
  transpose(square);
  SHFLBW_UNROLLED for (int i = 0; i < kLanes; ++i) {
    hn::StoreU(finish_vector(square[i], finish, i * target_stride), kFloats,
               target + i * target_stride);
  }
}

/// Transposes a ragged corner of rows x columns into `square`, padded with zeros.
HWY_NOINLINE void transpose_corner(const float* source, int64_t stride, int64_t rows,
                                   int64_t columns, float* square) {
  std::fill_n(square, kLanes * kLanes, 0);
  for (int64_t row = 0; row < std::min<int64_t>(rows, kLanes); ++row) {
    if (columns >= kLanes) {
      hn::Store(hn::LoadU(kFloats, source + row * stride), kFloats, square + row * kLanes);
    } else {
      std::copy_n(source + row * stride, columns, square + row * kLanes);
    }
  }
  transpose_square(square, kLanes, square, kLanes);
}

void to_panel(const float* plain, int64_t stride, int tokens, int64_t channels, float* panel) {
  HWY_ALIGN float corner[kLanes * kLanes];
  for (int token = 0; token < tokens; token += kLanes) {
    for (int64_t channel = 0; channel < channels; channel += kLanes) {
      const float* source = plain + token * stride + channel;
      float* target = panel + channel * kPanelWidth + token;
      if (token + kLanes <= tokens && channel + kLanes <= channels) {
        transpose_square(source, stride, target, kPanelWidth);
        continue;
      }
      transpose_corner(source, stride, tokens - token, channels - channel, corner);
      for (int64_t i = 0; i < std::min<int64_t>(kLanes, channels - channel); ++i) {
        hn::Store(hn::Load(kFloats, corner + i * kLanes), kFloats, target + i * kPanelWidth);
      }
    }
  }
}

void from_panel(const float* panel, int tokens, int64_t channels, float* plain, Finish finish) {
  HWY_ALIGN float corner[kLanes * kLanes];
  for (int token = 0; token < tokens; token += kLanes) {
    const int count = std::min(kLanes, tokens - token);
    for (int64_t channel = 0; channel < channels; channel += kLanes) {
      const float* source = panel + channel * kPanelWidth + token;
      const int64_t offset = token * channels + channel;
      if (count == kLanes && channel + kLanes <= channels) {
        transpose_square(source, kPanelWidth, plain + offset, channels, finish.at(offset));
        continue;
      }
      transpose_corner(source, kPanelWidth, channels - channel, kLanes, corner);
      for (int64_t i = 0; i < count; ++i) {
        finish_and_store(hn::Load(kFloats, corner + i * kLanes), channels - channel, finish, plain,
                         offset + i * channels);
      }
    }
    if (is_smooth(finish.activation))
      finish_smooth(plain + token * channels, count * channels, finish.activation);
  }
}

template <bool kFirst>
HWY_INLINE void stitch_pick(const StitchJob& job, const LanePick& pick) {
  const auto lanes = hn::PromoteTo(kInts, hn::LoadU(hn::Rebind<int8_t, Ints>(), pick.lanes.data()));
  const auto order = hn::IndicesFromVec(kFloats, hn::And(lanes, hn::Set(kInts, kLanes - 1)));
  const auto is_picked = hn::RebindMask(kFloats, hn::Gt(lanes, hn::Set(kInts, -1)));
  const auto is_second = hn::RebindMask(kFloats, hn::Gt(lanes, hn::Set(kInts, kLanes - 1)));
  const float* first = job.input + std::min(pick.sources[0] + job.shift, job.last_source);
  const float* second = job.input + std::min(pick.sources[1] + job.shift, job.last_source);
  const int32_t* const end = job.channels + job.channel_count;
  float* target = job.staged;
  for (const int32_t* channel = job.channels; channel != end; ++channel, target += kPanelWidth) {
    const int64_t offset = int64_t{*channel} * kPanelWidth;
    const Vector before = kFirst ? hn::Zero(kFloats) : hn::Load(kFloats, target);
    const Vector low = hn::TableLookupLanes(hn::Load(kFloats, first + offset), order);
    const Vector high = hn::TableLookupLanes(hn::Load(kFloats, second + offset), order);
    hn::Store(hn::IfThenElse(is_second, high, hn::IfThenElse(is_picked, low, before)), kFloats,
              target);
  }
}

void stitch(const StitchJob& job) {
  stitch_pick<true>(job, job.picks[0]);
  for (int i = 1; i < job.pick_count; ++i) stitch_pick<false>(job, job.picks[i]);
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
