// Moves activations into panels and out of them.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

/// Four floats from each of the rows 0, 4, 8 and so on.
template <class Tag>
HWY_INLINE hn::Vec<Tag> load_quads(Tag tag, const float* source, int64_t stride) {
  if constexpr (hn::MaxLanes(Tag()) == 4) {
    return hn::LoadU(tag, source);
  } else {
    constexpr hn::Half<Tag> kHalf;
    return hn::Combine(tag, load_quads(kHalf, source + hn::MaxLanes(kHalf) * stride, stride),
                       load_quads(kHalf, source, stride));
  }
}

/// Four columns of a vector of rows become four vectors. The loads place each 4 x 4 block, so all
/// shuffles are the cheap ones within 128 bits.
template <bool kAdds = false, bool kRectifies = false>
HWY_INLINE void transpose_columns(const float* source, int64_t source_stride, float* target,
                                  int64_t target_stride, const float* residual = nullptr) {
  Vector quads[4];
  SHFLBW_UNROLLED for (int i = 0; i < 4; ++i) quads[i] =
      load_quads(kFloats, source + i * source_stride, source_stride);
  SHFLBW_UNROLLED for (int round = 0; round < 2; ++round) {
    const Vector next[4] = {hn::InterleaveLower(kFloats, quads[0], quads[2]),
                            hn::InterleaveUpper(kFloats, quads[0], quads[2]),
                            hn::InterleaveLower(kFloats, quads[1], quads[3]),
                            hn::InterleaveUpper(kFloats, quads[1], quads[3])};
    SHFLBW_UNROLLED for (int i = 0; i < 4; ++i) quads[i] = next[i];
  }
  SHFLBW_UNROLLED for (int i = 0; i < 4; ++i) {
    if (kAdds) quads[i] = hn::Add(quads[i], hn::LoadU(kFloats, residual + i * target_stride));
    hn::StoreU(kRectifies ? rectify(quads[i]) : quads[i], kFloats, target + i * target_stride);
  }
}

HWY_INLINE void transpose_square(const float* source, int64_t source_stride, float* target,
                                 int64_t target_stride) {
  SHFLBW_UNROLLED for (int column = 0; column < kLanes; column += 4) transpose_columns(
      source + column, source_stride, target + column * target_stride, target_stride);
}

/// Transposes a ragged corner of rows x columns into `square`, padded with zeros.
HWY_NOINLINE void transpose_corner(const float* source, int64_t stride, int64_t rows,
                                   int64_t columns, float* square) {
  if (rows >= kLanes && columns >= kLanes) return transpose_square(source, stride, square, kLanes);
  HWY_ALIGN float padded[kLanes * kLanes] = {};
  for (int64_t row = 0; row < std::min<int64_t>(rows, kLanes); ++row) {
    if (columns >= kLanes) {
      hn::Store(hn::LoadU(kFloats, source + row * stride), kFloats, padded + row * kLanes);
    } else {
      std::copy_n(source + row * stride, columns, padded + row * kLanes);
    }
  }
  transpose_square(padded, kLanes, square, kLanes);
}

template <int kWidth>
void to_panel(const float* plain, int64_t stride, int tokens, int64_t channels, float* panel) {
  HWY_ALIGN float corner[kLanes * kLanes];
  if (channels < 4) {  // As in a picture. Squares would be nearly all padding.
    for (int64_t channel = 0; channel < channels; ++channel) {
      float* row = panel + channel * kWidth;
      hn::Store(hn::Zero(kFloats), kFloats, row + (tokens - 1) / kLanes * kLanes);
      for (int token = 0; token < tokens; ++token) row[token] = plain[token * stride + channel];
    }
    return;
  }
  for (int token = 0; token < tokens; token += kLanes) {
    const float* source = plain + token * stride;
    int64_t channel = 0;
    for (; token + kLanes <= tokens && channel + kLanes <= channels; channel += kLanes) {
      transpose_square(source + channel, stride, panel + channel * kWidth + token, kWidth);
    }
    for (; channel < channels; channel += kLanes) {
      transpose_corner(source + channel, stride, tokens - token, channels - channel, corner);
      for (int64_t i = 0; i < std::min<int64_t>(kLanes, channels - channel); ++i) {
        hn::Store(hn::Load(kFloats, corner + i * kLanes), kFloats,
                  panel + (channel + i) * kWidth + token);
      }
    }
  }
}

/// Up to a vector of tokens, in fours, for a whole number of vectors of channels. More plain rows
/// at once would collide in L1 if they lie a power of two apart. The rows are too short for the
/// hardware's prefetcher, so it fetches those that lie `ahead` floats on.
template <int kWidth, bool kAdds, bool kRectifies>
HWY_NOINLINE void squares_from_panel(const float* panel, int tokens, int64_t count, float* plain,
                                     int64_t stride, const float* residual, int64_t ahead) {
  for (int64_t token = 0; token < tokens; token += 4) {
    for (int64_t channel = 0; channel < count; channel += kLanes) {
      const int64_t at = token * stride + channel;
      SHFLBW_UNROLLED for (int i = 0; i < 4; ++i) prefetch_into_l2(plain + at + i * stride + ahead);
      transpose_columns<kAdds, kRectifies>(panel + channel * kWidth + token, kWidth, plain + at,
                                           stride, kAdds ? residual + at : nullptr);
    }
  }
}

template <int kWidth>
void from_panel(const float* panel, int tokens, int64_t channels, float* plain, int64_t stride,
                EpilogueView epilogue) {
  static constexpr std::array kSquares = {
      squares_from_panel<kWidth, false, false>, squares_from_panel<kWidth, false, true>,
      squares_from_panel<kWidth, true, false>, squares_from_panel<kWidth, true, true>};
  const auto squares = kSquares[(epilogue.residual != nullptr ? 2 : 0) +
                                (epilogue.activation == Activation::kRelu ? 1 : 0)];
  // The vectors of tokens take turns over a band of channels, which stays in L1.
  constexpr int64_t kBand = 128;
  HWY_ALIGN float corner[kLanes * kLanes];
  for (int64_t first = 0; first < channels; first += kBand) {
    const int64_t end = std::min(channels, first + kBand);
    for (int token = 0; token < tokens; token += kLanes) {
      const int count = std::min(kLanes, tokens - token);
      const int fours = count / 4 * 4;
      const int64_t whole = (end - first) / kLanes * kLanes;
      const int64_t start = token * stride + first;
      squares(panel + first * kWidth + token, fours, whole, plain + start, stride,
              epilogue.at(start).residual,
              token + kLanes < tokens ? kLanes * stride : kBand - token * stride);
      for (int64_t channel = first + (fours == count ? whole : 0); channel < end;
           channel += kLanes) {
        transpose_corner(panel + channel * kWidth + token, kWidth, end - channel, kLanes, corner);
        for (int64_t i = channel < first + whole ? fours : 0; i < count; ++i) {
          store_with_epilogue(hn::Load(kFloats, corner + i * kLanes), end - channel, epilogue,
                              plain, (token + i) * stride + channel);
        }
      }
    }
  }
  for (int token = 0; token < tokens && is_smooth(epilogue.activation); ++token)
    activate_smooth(plain + token * stride, channels, epilogue.activation);
}

/// One vector of each of a tap's rows.
struct StitchedRows {
  const int32_t* channel_offsets;
  const int32_t* end;
  float* staged;
};

/// Takes the lanes that a pick lists from a vector, and zeroes the others.
class LanePicker {
 public:
  LanePicker() = default;
  explicit LanePicker(const int8_t* listed) {
    const auto lanes = hn::PromoteTo(kInts, hn::LoadU(hn::Rebind<int8_t, Ints>(), listed));
    mask_ = hn::BitCast(kFloats, hn::VecFromMask(kInts, hn::Gt(lanes, hn::Set(kInts, -1))));
    order_ = hn::IndicesFromVec(kFloats, hn::And(lanes, hn::Set(kInts, kLanes - 1)));
  }

  template <bool kPermutes>
  HWY_INLINE Vector take(Vector values) const {
    return hn::And(kPermutes ? hn::TableLookupLanes(values, order_) : values, mask_);
  }

 private:
  Vector mask_;
  decltype(hn::IndicesFromVec(kFloats, hn::Zero(kInts))) order_;
};

/// With kAdds the picks join what is staged already.
template <int kPicks, bool kPermutes, bool kAdds = false>
HWY_INLINE void stitch_picks(const StitchJob& job, int64_t first, StitchedRows rows) {
  const float* sources[kPicks + 1];
  LanePicker pickers[kPicks + 1];
  SHFLBW_UNROLLED for (int i = 0; i < kPicks; ++i) {
    pickers[i] = LanePicker(job.picks.lanes + (first + i) * kLanes);
    sources[i] = job.input + job.picks.source(first + i);
  }
  for (; rows.channel_offsets != rows.end; ++rows.channel_offsets, rows.staged += kPanelWidth) {
    Vector all = kAdds ? hn::Load(kFloats, rows.staged) : hn::Zero(kFloats);
    SHFLBW_UNROLLED for (int i = 0; i < kPicks; ++i) {
      const Vector picked = pickers[i].template take<kPermutes>(
          hn::LoadU(kFloats, sources[i] + *rows.channel_offsets));
      all = i == 0 && !kAdds ? picked : hn::Or(all, picked);
    }
    hn::Store(all, kFloats, rows.staged);
  }
}

HWY_INLINE void stitch_vector(const StitchJob& job, Stitch stitch, StitchedRows rows) {
  const int64_t first = stitch.first_pick;
  if (stitch.picks == 0) return stitch_picks<0, false>(job, first, rows);
  if (stitch.only_masks && stitch.picks == 1) return stitch_picks<1, false>(job, first, rows);
  if (stitch.only_masks) return stitch_picks<2, false>(job, first, rows);
  if (stitch.picks == 1) return stitch_picks<1, true>(job, first, rows);
  if (stitch.picks == 2) return stitch_picks<2, true>(job, first, rows);
  stitch_picks<3, true>(job, first, rows);
  for (int i = 3; i < stitch.picks; ++i) stitch_picks<1, true, true>(job, first + i, rows);
}

template <auto kVisit>
HWY_INLINE void for_each_stitch(const StitchJob& job) {
  for (size_t tap = 0; tap + 1 < job.tap_starts.size(); ++tap) {
    const int64_t first = job.tap_starts[tap];
    const int64_t end = job.tap_starts[tap + 1];
    for (int64_t v = 0; v < job.vectors && first < end; ++v) {
      kVisit(job, job.picks.stitches[tap * kPanelVectors + v],
             {job.channel_offsets + first, job.channel_offsets + end,
              job.staged + first * kPanelWidth + v * kLanes});
    }
  }
}

void stitch(const StitchJob& job) {
  for_each_stitch<stitch_vector>(job);
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
