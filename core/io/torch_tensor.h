#pragma once

// Tensors as torch.save pickles them: strided views of storages that lie outside the pickle.

#include <optional>
#include <string>
#include <string_view>

#include <shflbw/core/io/pickle.h>
#include <shflbw/core/io/stored_tensor.h>

namespace shflbw {

struct TorchStorage {
  std::string_view key;
  /// Such as "FloatStorage".
  std::string_view type_name;
  /// Before PyTorch 0.4 a storage could be a view of another, this many elements in.
  int64_t offset = 0;

  /// Empty unless `value` refers to a storage.
  static std::optional<TorchStorage> from(const PickleValue& value);
  /// Throws an InputError if it is not supported.
  const StoredType& type() const;

  auto operator<=>(const TorchStorage&) const = default;
};

struct TorchView {
  TorchStorage storage;
  int64_t offset = 0;
  Shape shape;
  Shape strides;
  /// Older PyTorch saves a tensor on XLA as a NumPy array, whose values are in the pickle.
  const PickleValue* array = nullptr;

  /// Whether `value` is a tensor or a parameter of any kind.
  static bool is_tensor(const PickleValue& value);
  /// Throws an InputError about `name` for a sparse, quantised or malformed tensor.
  static TorchView from(const PickleValue& value, std::string_view name);

  /// The storage of a view that has an `array`.
  std::string array_bytes() const;

  /// A contiguous copy, after checking that the view lies inside `storage_bytes`.
  Tensor gather(std::string_view storage_bytes, std::string_view name, MemoryBudget& budget) const;

  auto operator<=>(const TorchView&) const = default;
};

}  // namespace shflbw
