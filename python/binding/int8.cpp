#include <shflbw/core/sparse/balance.h>
#include <shflbw/kernels/cpu/int8/byte_weights.h>
#include <shflbw/python/engine.h>

namespace shflbw::python {
namespace {

using Indices = std::vector<int32_t>;

/// `values` are [vectors, V]. Returns the bytes, and a scale for each place of `row_order`.
std::pair<Tensor, Tensor> round_values(const Array& values, const Shape& shape,
                                       const Indices& row_order, const Indices& offsets,
                                       const Indices& column_ids, const Balance& balance) {
  const Tensor floats = borrow(values);
  const int64_t columns = element_count(shape) / shape.at(0);
  const SparsePattern pattern{shape[0], columns, floats.dim(1), row_order, offsets, column_ids};
  pattern.validate();
  const std::span<const float> all(floats.data(), floats.size());
  const cpu::RoundedWeight rounded =
      cpu::round_weight(pattern, all, {columns / shape.at(1), balance});
  return std::pair(Tensor::from(rounded.bytes, floats.shape()), Tensor::from(rounded.scales));
}

}  // namespace

void bind_int8(nb::module_& module) {
  module.attr("MOST_INT8_ERROR") = kMostInt8Error;
  nb::class_<ChannelRanges>(module, "ChannelRanges")
      .def(nb::init())
      .def(
          "add", [](ChannelRanges& ranges, const Array& values) { ranges.add(borrow(values)); },
          WithoutGil())
      .def_prop_ro("is_usable", &ChannelRanges::is_usable)
      .def("peaks", &ChannelRanges::peaks)
      .def("whole",
           [](const ChannelRanges& ranges) {
             return std::pair(ranges.whole().low, ranges.whole().high);
           })
      .def("fit", [](const ChannelRanges& ranges, const Balance& balance, float low, float high) {
        return ranges.fit(balance, {low, high});
      });
  module.def("fits_int8", [](const Array& weight) {
    const Tensor values = borrow(weight);
    return cpu::fits_int8(std::span(values.data(), values.size()), values.size() / values.dim(0));
  });
  module.def("round_values", round_values, WithoutGil());
  module.def(
      "weight_sizes", [](const Array& weight) { return weight_sizes(borrow(weight)); },
      WithoutGil());
  module.def("choose_balance",
             [](const std::vector<float>& peaks, const std::vector<float>& sizes) {
               return choose_balance(peaks, sizes);
             });
  module.def("guess_balance", [](const std::vector<float>& sizes) { return guess_balance(sizes); });
  module.def(
      "sample_of",
      [](const Array& input, const Window& window) {
        return sample_of(borrow(input), geometry_of(window));
      },
      nb::arg("input"), nb::arg("window").none());
  module.def(
      "int8_error",
      [](const Array& weight, const Window& window, const Balance& balance, const Array& input) {
        return int8_error(borrow(weight), geometry_of(window), balance, borrow(input));
      },
      nb::arg("weight"), nb::arg("window").none(), nb::arg("balance"), nb::arg("input"),
      WithoutGil());
}

}  // namespace shflbw::python
