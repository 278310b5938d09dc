// The few tokens that are left for the last panel, such as the 49th pixel of a 7 x 7 image. They
// go through the token tile, and only their sums are transposed.

// NOLINTBEGIN(misc-definitions-in-headers): only simd.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE {

void multiply_remnant(std::span<const Slice> slices, const PanelJob& job, int tokens) {
  constexpr int64_t kRows = int64_t{2} * kLanes;
  HWY_ALIGN float by_token[kLanes * kRows] = {};
  HWY_ALIGN float by_row[kRows * kLanes];
  for (const Slice& slice : slices) {
    if (slice.bias == nullptr) {
      for (int64_t row = 0; row < kRows; ++row) {
        hn::Store(hn::Load(kFloats, job.output + slice.row_offsets[row]), kFloats,
                  by_row + row * kLanes);
      }
      for (int64_t row = 0; row < kRows; row += kLanes)
        transpose_square(by_row + row * kLanes, kLanes, by_token + row, kRows);
    } else if (job.starts_cold) {
      for (int row = 0; row < slice.rows; ++row)
        prefetch_into_l2(job.output + slice.row_offsets[row]);
    }
    multiply_token_tiles<float, Floats, 2, true>(
        slice, job.input, tokens, by_token, kRows,
        std::make_integer_sequence<int, std::min(kTileTokens, kMostRemnantTokens)>());
    for (int64_t row = 0; row < kRows; row += kLanes)
      transpose_square(by_token + row, kRows, by_row + row * kLanes, kLanes);
    for (int64_t row = 0; row < slice.rows; ++row) {
      const int64_t offset = slice.row_offsets[row];
      hn::Store(apply_epilogue(hn::Load(kFloats, by_row + row * kLanes), job.epilogue, offset),
                kFloats, job.output + offset);
    }
  }
  activate_smooth_rows(slices, job);
}

}  // namespace shflbw::cpu::HWY_NAMESPACE
// NOLINTEND(misc-definitions-in-headers)
