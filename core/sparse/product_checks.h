#pragma once

// The checks that the packed kernels of all back ends share.

#include <shflbw/core/packed_kernel.h>
#include <shflbw/kernels/product_shape.h>

namespace shflbw {

/// Throws unless `spec` fits an M x K weight.
ProductShape product_shape(int64_t rows, int64_t columns, const PackSpec& spec);

/// Throws unless the input and the residual fit.
Shape output_shape(const ProductShape& weight, const Tensor& input, const Epilogue& epilogue);

}  // namespace shflbw
