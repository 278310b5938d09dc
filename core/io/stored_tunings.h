#pragma once

// How the Int8Tuning of each weight is kept in a file's metadata.

#include <optional>

#include <shflbw/core/io/safetensors.h>
#include <shflbw/core/packed_kernel.h>

namespace shflbw {

inline constexpr const char* kTuningKey = "int8.tuning";

/// By the weight's name. A weight that needs nothing may be left out.
using Tunings = std::map<std::string, Int8Tuning>;

/// Nothing if the model was never tuned. Throws an InputError if the text is damaged.
std::optional<Tunings> read_tunings(const Metadata& metadata);
void write_tunings(const Tunings& tunings, Metadata& metadata);

}  // namespace shflbw
