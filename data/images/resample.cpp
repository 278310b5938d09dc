#include <algorithm>
#include <array>
#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/data/images/resample.h>

namespace shflbw {
namespace {

// Pillow's precision. Results differ from its own by a level at most, when it filters columns
// first.
constexpr int kWeightBits = 22;
constexpr int32_t kRoundingHalf = 1 << (kWeightBits - 1);

// The source pixels that one output pixel averages, along one axis.
struct Taps {
  int64_t first = 0;
  std::vector<int32_t> weights;

  int64_t end() const { return first + std::ssize(weights); }
};

// The filter's height at a distance from its centre. The cubic is Keys' with a = -0.5.
double filter_height(Filter filter, double distance) {
  if (filter == Filter::kBilinear) return std::max(0.0, 1 - distance);
  if (distance < 1) return (1.5 * distance - 2.5) * distance * distance + 1;
  return distance < 2 ? ((2.5 - 0.5 * distance) * distance - 4) * distance + 2 : 0;
}

// The filter around the output pixel's centre, widened when shrinking.
Taps taps_at(int64_t position, int64_t source_extent, int64_t scaled_extent, Filter filter) {
  const double scale = static_cast<double>(source_extent) / static_cast<double>(scaled_extent);
  const double unit = std::max(scale, 1.0);
  const double radius = filter == Filter::kBicubic ? 2 * unit : unit;
  const double centre = (static_cast<double>(position) + 0.5) * scale;
  const auto height = [&](int64_t i) {
    return filter_height(filter, std::abs(static_cast<double>(i) + 0.5 - centre) / unit);
  };
  const int64_t first = std::max<int64_t>(std::llround(centre - radius), 0);
  const int64_t end = std::min<int64_t>(std::llround(centre + radius), source_extent);
  double total = 0;
  for (int64_t i = first; i < end; ++i) total += height(i);
  Taps taps{first, std::vector<int32_t>(end - first)};
  for (int64_t i = first; i < end; ++i) {
    taps.weights[i - first] =
        static_cast<int32_t>(std::lround(height(i) / total * (1 << kWeightBits)));
  }
  return taps;
}

std::vector<Taps> axis_taps(int64_t begin, int64_t count, int64_t source_extent,
                            int64_t scaled_extent, Filter filter) {
  std::vector<Taps> taps(count);
  for (int64_t i = 0; i < count; ++i) {
    taps[i] = taps_at(begin + i, source_extent, scaled_extent, filter);
  }
  return taps;
}

uint8_t to_level(int32_t sum) {
  return static_cast<uint8_t>(std::clamp((sum + kRoundingHalf) >> kWeightBits, 0, 255));
}

template <int Channels>
void filter_row(const uint8_t* in, const std::vector<Taps>& columns, uint8_t* out) {
  for (const Taps& taps : columns) {
    std::array<int32_t, Channels> sums{};
    const uint8_t* pixel = in + taps.first * Channels;
    for (const int32_t weight : taps.weights) {
      for (int c = 0; c < Channels; ++c) sums[c] += weight * pixel[c];
      pixel += Channels;
    }
    out = std::ranges::transform(sums, out, to_level).out;
  }
}

// Averages the consecutive rows that start at `in`; `sums` is scratch space of a row's length.
void blend_rows(const uint8_t* in, const Taps& taps, std::vector<int32_t>& sums, uint8_t* out) {
  const int64_t length = std::ssize(sums);
  std::ranges::fill(sums, 0);
  for (const int32_t weight : taps.weights) {
    for (int64_t i = 0; i < length; ++i) sums[i] += weight * in[i];
    in += length;
  }
  std::ranges::transform(sums, out, to_level);
}

bool lies_within(const Region& region, ImageSize size) {
  return region.top >= 0 && region.left >= 0 && region.size.height > 0 && region.size.width > 0 &&
         region.top + region.size.height <= size.height &&
         region.left + region.size.width <= size.width;
}

}  // namespace

Image resample(const Image& image, const Region& source, ImageSize scaled, const Region& kept,
               Filter filter) {
  require(lies_within(source, image.size) && lies_within(kept, scaled),
          "resample: a region is empty or outside its image");
  if (source.size == image.size && scaled == image.size && kept.size == image.size) return image;
  const auto columns =
      axis_taps(kept.left, kept.size.width, source.size.width, scaled.width, filter);
  const auto rows =
      axis_taps(kept.top, kept.size.height, source.size.height, scaled.height, filter);
  const int64_t row_bytes = kept.size.width * image.channels;

  const int64_t first_row = rows.front().first;
  std::vector<uint8_t> narrowed((rows.back().end() - first_row) * row_bytes);
  const auto narrow = image.channels == 1 ? filter_row<1> : filter_row<3>;
  for (int64_t y = first_row; y < rows.back().end(); ++y) {
    narrow(image.row(source.top + y) + source.left * image.channels, columns,
           &narrowed[(y - first_row) * row_bytes]);
  }

  std::vector<uint8_t> result(kept.size.height * row_bytes);
  std::vector<int32_t> sums(row_bytes);
  for (int64_t y = 0; y < kept.size.height; ++y) {
    blend_rows(&narrowed[(rows[y].first - first_row) * row_bytes], rows[y], sums,
               &result[y * row_bytes]);
  }
  return Image::from(kept.size, image.channels, std::move(result));
}

}  // namespace shflbw
