#pragma once

// OpenCV reads no GIF before version 4.11. Faults are InputErrors that name no file.

#include <string_view>

#include <shflbw/data/images/image.h>

namespace shflbw {

/// Checks that the first frame is all there, and returns the size that decode_gif gives.
ImageSize gif_size(std::string_view bytes);

/// The first frame as RGB. A transparent pixel keeps the colour of its palette entry.
Image decode_gif(std::string_view bytes);

}  // namespace shflbw
