#pragma once

// The safetensors container as it is. Models and checkpoints go through weight_file.h.

#include <filesystem>
#include <map>
#include <string>
#include <string_view>

#include <shflbw/core/tensor.h>

namespace shflbw {

using Metadata = std::map<std::string, std::string>;

struct Safetensors {
  TensorMap tensors;
  Metadata metadata;
};

/// The metadata key of the weights that a file of ours holds in int8.
inline constexpr const char* kInt8Key = "int8.weights";

/// Gives host tensors. F64 is read as f32, BOOL as u8, and I16 as i32. So is I8, unless the
/// metadata has kInt8Key.
Safetensors read_safetensors(const std::filesystem::path& path);
/// The same from memory; errors do not name a file.
Safetensors parse_safetensors(std::string_view bytes);

/// Writes atomically. Tensors may be on any device.
void write_safetensors(const std::filesystem::path& path, const Safetensors& content);
/// The bytes that write_safetensors would write.
std::string serialize_safetensors(const Safetensors& content);

}  // namespace shflbw
