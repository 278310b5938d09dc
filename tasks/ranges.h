#pragma once

// The range of each convolution's output, which lets int8 kernels hand bytes to each other. Linear
// layers need none: they measure each token as it comes.

#include <functional>

#include <shflbw/core/io/weight_file.h>
#include <shflbw/layers/module.h>

namespace shflbw {

class Task;

/// Sets them from what `show_examples` passes through the network, which is left unpacked and in
/// evaluation mode.
void measure_ranges(Module& network, const std::function<void()>& show_examples);
/// The same from the first few hundred training examples.
void measure_ranges(Module& network, Task& task);

void store_ranges(const Module& network, WeightFile& file);
/// Throws an InputError, which does not name the file, if they do not fit the network.
void restore_ranges(const WeightFile& file, Module& network);
/// For a file whose weights have changed.
void drop_ranges(WeightFile& file);

}  // namespace shflbw
