#pragma once

#include <shflbw/core/autograd.h>
#include <shflbw/core/conv_geometry.h>

namespace shflbw {

/// Images [N, H, W, C] and filters [M, C, R, S] to [N, H', W', M].
Variable conv2d(const Variable& images, const Variable& filters, const ConvGeometry& geometry);

}  // namespace shflbw
