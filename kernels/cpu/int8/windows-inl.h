// Stages the bytes under a window, as a WindowPlan picks them.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

/// One piece of each of a tap's rows, from picks as wide as `Tag`. With kAdds the picks join what
/// is staged already.
template <int kPicks, bool kMoves, bool kAdds, class Tag>
HWY_INLINE void pick_bytes(Tag tag, const WindowJob& job, int64_t first_pick, Span rows,
                           int64_t piece) {
  constexpr int kWidth = hn::MaxLanes(Tag());
  constexpr hn::RebindToSigned<Tag> kSigned;
  const uint8_t* sources[kPicks + 1];
  hn::Vec<Tag> orders[kPicks + 1];
  hn::Vec<Tag> masks[kPicks + 1];
  hn::Vec<Tag> covered = hn::Zero(tag);
  SHFLBW_UNROLLED for (int i = 0; i < kPicks; ++i) {
    const auto lanes = hn::LoadU(kSigned, job.picks.lanes + (first_pick + i) * kWidth);
    masks[i] = hn::BitCast(tag, hn::VecFromMask(kSigned, hn::Gt(lanes, hn::Set(kSigned, -1))));
    orders[i] = hn::BitCast(tag, lanes);
    covered = hn::Or(covered, masks[i]);
    sources[i] = job.input + job.picks.source(first_pick + i);
  }
  const hn::Vec<Tag> padding = hn::AndNot(covered, hn::LoadU(tag, job.padding + piece));
  const int32_t* channel_offsets = job.channel_offsets;
  uint8_t* staged = job.staged + rows.begin * kPanelBytes + piece;
  for (int64_t row = rows.begin; row < rows.end; ++row, staged += kPanelBytes) {
    hn::Vec<Tag> all = kAdds ? hn::AndNot(covered, hn::Load(tag, staged)) : padding;
    SHFLBW_UNROLLED for (int i = 0; i < kPicks; ++i) {
      const hn::Vec<Tag> bytes = hn::LoadU(tag, sources[i] + channel_offsets[row]);
      all = hn::Or(all,
                   kMoves ? hn::TableLookupBytesOr0(bytes, orders[i]) : hn::And(bytes, masks[i]));
    }
    hn::Store(all, tag, staged);
  }
}

template <bool kMoves, class Tag>
HWY_INLINE void stage_window(Tag tag, const WindowJob& job) {
  const Stitch* stitch = job.picks.stitches;
  for (size_t tap = 0; tap + 1 < job.tap_starts.size(); ++tap) {
    const Span rows{job.tap_starts[tap], job.tap_starts[tap + 1]};
    for (int64_t piece = 0; piece < kPanelBytes; piece += hn::MaxLanes(tag), ++stitch) {
      const int64_t first = stitch->first_pick;
      if (stitch->picks == 0) pick_bytes<0, kMoves, false>(tag, job, first, rows, piece);
      if (stitch->picks == 1) pick_bytes<1, kMoves, false>(tag, job, first, rows, piece);
      if (stitch->picks == 2) pick_bytes<2, kMoves, false>(tag, job, first, rows, piece);
      if (stitch->picks >= 3) pick_bytes<3, kMoves, false>(tag, job, first, rows, piece);
      for (int i = 3; i < stitch->picks; ++i)
        pick_bytes<1, kMoves, true>(tag, job, first + i, rows, piece);
    }
  }
}

void mask_window(const WindowJob& job) {
  stage_window<false>(kBytes, job);
}

void shuffle_window(const WindowJob& job) {
  stage_window<true>(hn::FixedTag<uint8_t, kShuffleBytes>(), job);
}

void keep_largest(const uint8_t* staged, int64_t taps, int64_t size, uint8_t* largest) {
  for (int64_t at = 0; at < size; at += kPanelBytes) {
    ByteVector best = hn::Load(kBytes, staged + at);
    for (int64_t tap = 1; tap < taps; ++tap)
      best = hn::Max(best, hn::Load(kBytes, staged + tap * size + at));
    hn::Store(best, kBytes, largest + at);
  }
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
