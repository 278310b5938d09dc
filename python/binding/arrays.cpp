#include <algorithm>
#include <array>

#include <shflbw/core/check.h>
#include <shflbw/python/arrays.h>

namespace shflbw::python {
namespace {

using Code = nb::dlpack::dtype_code;

constexpr std::array<std::pair<DType, Code>, 7> kTypeCodes = {{{DType::kF32, Code::Float},
                                                               {DType::kF16, Code::Float},
                                                               {DType::kBF16, Code::Bfloat},
                                                               {DType::kI32, Code::Int},
                                                               {DType::kI64, Code::Int},
                                                               {DType::kU8, Code::UInt},
                                                               {DType::kI8, Code::Int}}};

nb::dlpack::dtype dlpack_type(DType dtype) {
  const Code code = std::ranges::find(kTypeCodes, dtype, &std::pair<DType, Code>::first)->second;
  return {static_cast<uint8_t>(code), static_cast<uint8_t>(8 * size_of(dtype)), 1};
}

}  // namespace

Tensor borrow(const Array& array) {
  const auto* type = std::ranges::find_if(
      kTypeCodes, [&](const auto& known) { return dlpack_type(known.first) == array.dtype(); });
  require(type != kTypeCodes.end(), "the engine has no type for this array");
  return Tensor::borrowing(array.data(), Shape(array.shape_ptr(), array.shape_ptr() + array.ndim()),
                           type->first);
}

Tensor borrow(const std::optional<Array>& array) {
  return array ? borrow(*array) : Tensor();
}

nb::object to_capsule(const Tensor& tensor) {
  auto* kept = new Tensor(tensor.plain());
  const nb::capsule owner(kept, [](void* own) noexcept { delete static_cast<Tensor*>(own); });
  const std::vector<size_t> shape(kept->shape().begin(), kept->shape().end());
  return nb::cast(nb::ndarray<>(kept->raw(), shape.size(), shape.data(), owner, nullptr,
                                dlpack_type(kept->dtype()), nb::device::cpu::value));
}

std::optional<ConvGeometry> geometry_of(const Window& window) {
  if (!window) return std::nullopt;
  const auto [height, width, stride, padding] = *window;
  return ConvGeometry{height, width, stride, padding};
}

}  // namespace shflbw::python
