#pragma once

// How a weight is stored in int8: bytes in place of its values, and NAME.scales for its rows.

#include <string>

#include <shflbw/core/packed_kernel.h>
#include <shflbw/core/sparse/sparse_matrix.h>
#include <shflbw/kernels/cpu/int8/byte_weights.h>

namespace shflbw {

/// Whether the bytes give exactly these values: the kept ones, or all of a host f32 tensor.
bool stands_for(const cpu::RoundedWeight& rounded, const SparseMatrix& weight);
bool stands_for(const cpu::RoundedWeight& rounded, const Tensor& weight);
/// The bytes of a masked weight as those of a dense one.
cpu::RoundedWeight with_zeros(const cpu::RoundedWeight& rounded, const SparseMatrix& weight);

/// How one weight becomes bytes.
struct Int8Rounding {
  /// The columns of each input channel.
  int64_t taps = 1;
  Balance balance = {};
  /// Null, or bytes that it was read from. They are stored again if nothing has changed.
  const cpu::RoundedWeight* known = nullptr;
};

/// These return the bytes, and add NAME.scales to `tensors`.
Tensor store_int8(const std::string& name, const SparseMatrix& weight, const Int8Rounding& rounding,
                  TensorMap& tensors);
Tensor store_int8(const std::string& name, const Tensor& weight, const Int8Rounding& rounding,
                  TensorMap& tensors);

/// Takes NAME.scales out of `tensors`. `bytes` are those of a weight of `shape` with the validated
/// `pattern`, in the order of its values.
cpu::RoundedWeight load_int8(const std::string& name, const Tensor& bytes, const Shape& shape,
                             const SparsePattern& pattern, Balance balance, TensorMap& tensors);

}  // namespace shflbw
