#pragma once

#include <shflbw/data/images/image.h>

namespace shflbw {

enum class Filter : std::uint8_t { kBilinear, kBicubic };

/// Scales the part `source` of an image to `scaled` with Pillow's antialiased filter,
/// and returns the part `kept` of the result. Only that part is computed.
Image resample(const Image& image, const Region& source, ImageSize scaled, const Region& kept,
               Filter filter = Filter::kBilinear);

}  // namespace shflbw
