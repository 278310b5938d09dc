#pragma once

// How a weight is stored in int8: bytes in place of its values, and NAME.scales for its rows.

#include <string>

#include <shflbw/core/sparse/sparse_matrix.h>

namespace shflbw {

/// These return the bytes, and add NAME.scales to `tensors`.
Tensor store_int8(const std::string& name, const SparseMatrix& weight, TensorMap& tensors);
Tensor store_int8(const std::string& name, const Tensor& weight, TensorMap& tensors);

/// These take NAME.scales out of `tensors`, and return f32 values in the shape of `bytes`. The
/// packed one takes the validated offsets of `weight`.
Tensor load_int8(const std::string& name, const Tensor& bytes, const SparseMatrix& weight,
                 TensorMap& tensors);
Tensor load_int8(const std::string& name, const Tensor& bytes, TensorMap& tensors);

}  // namespace shflbw
