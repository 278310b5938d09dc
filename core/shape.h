#pragma once

// The engine shares these with the kernels.

#include <shflbw/kernels/shape.h>
