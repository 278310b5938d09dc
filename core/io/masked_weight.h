#pragma once

// How one masked weight is stored: as four packed tensors, or as a dense one with its mask in the
// metadata. Each store function returns the JSON description that its load function takes.

#include <string>

#include <shflbw/core/io/int8_weight.h>
#include <shflbw/core/io/json.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/core/io/stored_tensor.h>
#include <shflbw/core/sparse/sparse_matrix.h>

namespace shflbw {

/// Adds NAME.rows, NAME.offsets, NAME.columns and NAME.values to `tensors`. The values have the
/// weight's type, or with a rounding are int8 with NAME.scales.
Json store_packed(const std::string& name, const Tensor& weight, const Mask& mask,
                  const std::optional<Int8Rounding>& rounding, TensorMap& tensors);

struct PackedWeight {
  SparseMatrix matrix;
  Shape shape;
  /// Of its values once they are read: f32 for int8.
  DType dtype;
  /// Null unless they were int8.
  std::shared_ptr<const cpu::RoundedWeight> rounded;
};

/// Validates those tensors and takes them out of `tensors`. It spends what the dense weight takes.
/// An int8 weight has a balance, if only an empty one.
PackedWeight load_packed(const std::string& name, const JsonValue& description,
                         const std::optional<Balance>& int8_balance, TensorMap& tensors,
                         MemoryBudget& budget);

/// Adds NAME to `tensors`, holding zeros.
Json store_masked(const std::string& name, const Tensor& weight, const Mask& mask,
                  TensorMap& tensors);
Mask load_masked(const std::string& name, const JsonValue& description, const TensorMap& tensors);

/// The bytes of the tensors of store_packed.
int64_t packed_bytes(const Mask& mask, DType dtype);

}  // namespace shflbw
