#include <shflbw/core/check.h>
#include <shflbw/core/sparse/mask.h>
#include <shflbw/python/engine.h>
#include <shflbw/python/errors.h>

namespace shflbw::python {
namespace {

/// Pickled models hold this, so it must stay readable.
using MaskState =
    std::tuple<std::string, int64_t, int64_t, int64_t, std::vector<int32_t>, nb::bytes>;

MaskState state_of(const Mask& mask) {
  return {std::string(to_string(mask.pattern)),
          mask.rows,
          mask.columns,
          mask.vector,
          mask.row_order,
          nb::bytes(mask.keep.data(), mask.keep.size())};
}

void restore_mask(Mask& mask, const MaskState& state) {
  const auto& [pattern, rows, columns, vector, row_order, keep] = state;
  const auto* bytes = static_cast<const uint8_t*>(keep.data());
  new (&mask) Mask{pattern_named(pattern).value_or(Pattern::kUnstructured),
                   rows,
                   columns,
                   vector,
                   row_order,
                   {bytes, bytes + keep.size()}};
}

/// `row_order` is [G * V], and `keep` u8 [G, K].
void make_mask(Mask& mask, int64_t rows, const std::vector<int32_t>& row_order, const Array& keep) {
  const Tensor flags = borrow(keep);
  const int64_t vector = std::ssize(row_order) / flags.dim(0);
  require(flags.dim(0) == ceil_div(rows, vector), "only the last group of a mask can be short");
  new (&mask)
      Mask{Pattern::kShflBw, rows, flags.dim(1), vector, row_order, flags.to_vector<uint8_t>()};
}

void bind_mask(nb::module_& module) {
  nb::class_<Mask>(module, "Mask")
      .def("__init__", [](Mask* mask, int64_t rows, const std::vector<int32_t>& row_order,
                          const Array& keep) { make_mask(*mask, rows, row_order, keep); })
      .def_ro("vector", &Mask::vector)
      .def_prop_ro("sparsity", &Mask::sparsity)
      .def_prop_ro("has_sparse_kernel",
                   [](const Mask& mask) { return has_sparse_kernel(mask.pattern); })
      .def("expand", &Mask::expand)
      .def("__getstate__", state_of)
      .def("__setstate__", restore_mask);
}

}  // namespace
}  // namespace shflbw::python

// NOLINTNEXTLINE(performance-unnecessary-value-param): the macro declares it.
NB_MODULE(_engine, module) {
  using namespace shflbw;
  // Models that live until the interpreter ends are no leak.
  nanobind::set_leak_warnings(false);
  python::translate_errors();
  module.def("set_thread_count", set_thread_count);
  python::bind_mask(module);
  python::bind_pruning(module);
  python::bind_kernel(module);
  python::bind_int8(module);
  python::bind_training(module);
  python::bind_weight_file(module);
}
