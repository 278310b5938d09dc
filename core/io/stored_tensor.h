#pragma once

// What the readers of all formats share: element types, and limits on shapes.

#include <span>
#include <string_view>

#include <shflbw/core/tensor.h>

namespace shflbw {

/// An element type of a file, and the type that it has once read.
struct StoredType {
  std::string_view safetensors_name;
  /// Or the dtype, for a type that is saved in an untyped storage.
  std::string_view torch_storage;
  int64_t bytes;
  DType dtype;
  /// Converts `count` elements at any alignment.
  void (*decode)(const char* source, void* target, int64_t count);
};

/// The first entry for each name is the one that is read, and that for each DType is written.
std::span<const StoredType> stored_types();

/// The element count of a shape from a file. Throws an InputError if no real tensor has that shape.
int64_t checked_element_count(std::string_view name, const Shape& shape);

/// Packed weights, views and compressed data grow when read. This stops a small file from claiming
/// all memory.
class MemoryBudget {
 public:
  explicit MemoryBudget(size_t file_bytes);

  /// Throws an InputError, before anything is allocated, once the total passes the limit.
  void spend(std::string_view name, uint64_t bytes);

 private:
  uint64_t limit_;
  uint64_t spent_ = 0;
};

/// Whether two host tensors have the same shape, type and bytes.
bool same_contents(const Tensor& a, const Tensor& b);

}  // namespace shflbw
