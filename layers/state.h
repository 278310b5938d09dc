#pragma once

// Between a module and the contents of a weight file.

#include <string_view>

#include <shflbw/core/io/weight_file.h>
#include <shflbw/layers/module.h>

namespace shflbw {

/// The module's tensors, masks and ties. The tensors are shared with the module, not copied.
WeightFile state_of(const Module& module);

/// Sets every parameter and mask, converting to f32, and unpacks the module. A tied parameter may
/// come under any of its names. Batch norm's `num_batches_tracked` and a checkpoint's training
/// state are ignored. If tensors are missing, left over or of another shape, nothing is changed
/// and one InputError lists them all; `source` names the file in it.
void load_state(Module& module, const WeightFile& file, std::string_view source);

}  // namespace shflbw
