#pragma once

// What a model's int8 kernels learn from examples: the balance of each layer's channels, the layers
// that must stay in f32, and the range of each convolution's output, which lets them hand bytes to
// each other. Linear layers need no range: they measure each token as it comes.

#include <functional>
#include <iosfwd>

#include <shflbw/core/io/weight_file.h>
#include <shflbw/layers/module.h>

namespace shflbw {

class Model;
class Task;

/// From what `show_examples` passes through the network, which is left unpacked and in evaluation
/// mode.
void tune_for_int8(Module& network, const std::function<void()>& show_examples);
/// The same from the first few hundred training examples.
void tune_for_int8(Module& network, Task& task);

/// Whether the file's model has been tuned, or has ranges or bytes that tuning would not fit.
bool is_ready_for_int8(const WeightFile& file);
/// For a model that comes without examples. Made-up ones show which channels are large, but are too
/// unlike real ones to give ranges.
void tune_without_examples(Model& model);

/// Names the layers that stay in f32, if any do.
void log_f32_layers(const Module& network, std::ostream& log);

void store_tuning(const Module& network, WeightFile& file);
/// Throws an InputError, which does not name the file, if it does not fit the network.
void restore_tuning(const WeightFile& file, Module& network);
/// For a file whose weights have changed.
void drop_tuning(WeightFile& file);

}  // namespace shflbw
