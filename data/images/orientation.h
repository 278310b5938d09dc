#pragma once

// EXIF orientations. OpenCV follows them in some formats and versions only, so it is never asked
// to.

#include <string_view>

#include <shflbw/data/images/image.h>

namespace shflbw {

/// From 1 to 8. It is 1, upright, for a block that is empty, damaged or without the tag.
int exif_orientation(std::string_view exif);

/// The image as it is meant to be seen, if it was stored in this orientation.
Image turned_upright(const Image& image, int orientation);

}  // namespace shflbw
