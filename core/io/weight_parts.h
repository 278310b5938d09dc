#pragma once

// A checkpoint may hold several sets of weights, such as the live ones and their moving average.
// Each is a part, named by its key or by what its tensors' names start with.

#include <string>
#include <string_view>
#include <vector>

#include <shflbw/core/io/weight_file.h>

namespace shflbw {

/// Whether a dotted name is one that training code gives to an average or a teacher.
bool names_an_average(std::string_view name);

/// Tells the user which part was taken, and how to take another. `taken` is empty for the tensors
/// that have no prefix.
std::string other_parts_note(const std::string& taken, const std::vector<std::string>& others);

/// Drops the tensors whose names do not start with `part`. None being left is an InputError.
void keep_part(WeightFile& file, const std::string& part);

}  // namespace shflbw
