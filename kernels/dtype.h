#pragma once

#include <cstdint>
#include <string_view>
#include <type_traits>

namespace shflbw {

/// The engine computes in f32 and indexes in i32. The other types hold masks, file contents and
/// the weights of int8 kernels.
enum class DType : std::uint8_t { kF32, kF16, kBF16, kI32, kI64, kU8, kI8 };

std::int64_t size_of(DType dtype);

/// "f32", "bf16", "i32" and so on.
std::string_view to_string(DType dtype);
/// The inverse of that; throws for any other name.
DType dtype_named(std::string_view name);

constexpr bool is_floating(DType dtype) {
  return dtype == DType::kF32 || dtype == DType::kF16 || dtype == DType::kBF16;
}

template <class T>
constexpr DType dtype_of() {
  using Plain = std::remove_const_t<T>;
  if constexpr (std::is_same_v<Plain, float>) {
    return DType::kF32;
  } else if constexpr (std::is_same_v<Plain, std::int32_t>) {
    return DType::kI32;
  } else if constexpr (std::is_same_v<Plain, std::int64_t>) {
    return DType::kI64;
  } else if constexpr (std::is_same_v<Plain, std::int8_t>) {
    return DType::kI8;
  } else {
    static_assert(std::is_same_v<Plain, std::uint8_t>, "this type has no DType");
    return DType::kU8;
  }
}

/// Converts host memory between two floating types, rounding to nearest even.
void convert_floats(const void* source, DType from, void* target, DType to, std::int64_t count);

}  // namespace shflbw
