#pragma once

#include <filesystem>
#include <iosfwd>

namespace shflbw {

/// `path` itself, unless it does not exist and ends in a hub name such as timm/resnet18.a1_in1k.
/// Then it is that model's folder in the Hugging Face cache, which `log` is told, or else an
/// InputError with the command that downloads it.
std::filesystem::path locate_model(const std::filesystem::path& path, std::ostream& log);

}  // namespace shflbw
