#pragma once

// Tensors cross as DLPack capsules, in both directions without a copy.

#include <optional>
#include <tuple>

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <shflbw/core/conv_geometry.h>
#include <shflbw/core/tensor.h>

namespace shflbw::python {

namespace nb = nanobind;

using Array = nb::ndarray<nb::c_contig, nb::device::cpu>;
using WithoutGil = nb::call_guard<nb::gil_scoped_release>;

/// A view, for as long as the array lives. It needs no GIL.
Tensor borrow(const Array& array);
/// An undefined tensor for None.
Tensor borrow(const std::optional<Array>& array);

/// A capsule that keeps the host tensor's memory alive.
nb::object to_capsule(const Tensor& tensor);

/// A convolution's height, width, stride and padding, or None for a linear layer.
using Window = std::optional<std::tuple<int64_t, int64_t, int64_t, int64_t>>;
std::optional<ConvGeometry> geometry_of(const Window& window);

}  // namespace shflbw::python

/// Lets a bound function return tensors, also inside containers.
template <>
struct nanobind::detail::type_caster<shflbw::Tensor> {
  NB_TYPE_CASTER(shflbw::Tensor, const_name("capsule"))

  static handle from_cpp(const shflbw::Tensor& tensor, rv_policy /*policy*/,
                         cleanup_list* /*cleanup*/) {
    return shflbw::python::to_capsule(tensor).release();
  }
};
