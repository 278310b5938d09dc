#pragma once

// The parts of the extension `_engine`. shflbw/_engine.pyi describes what they define.

#include <nanobind/stl/filesystem.h>
#include <nanobind/stl/map.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/unique_ptr.h>
#include <nanobind/stl/vector.h>

#include <shflbw/python/arrays.h>

namespace shflbw::python {

void bind_pruning(nb::module_& module);
void bind_kernel(nb::module_& module);
void bind_int8(nb::module_& module);
void bind_training(nb::module_& module);
void bind_weight_file(nb::module_& module);

}  // namespace shflbw::python
