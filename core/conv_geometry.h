#pragma once

// The engine shares these with the kernels.

#include <shflbw/kernels/conv_geometry.h>
