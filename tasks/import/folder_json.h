#pragma once

// The settings files in a model's folder.

#include <filesystem>

#include <shflbw/core/io/diagnosis.h>
#include <shflbw/core/io/file.h>
#include <shflbw/core/io/json_value.h>

namespace shflbw {

inline constexpr const char* kFolderConfig = "config.json";
inline constexpr int64_t kMaxFolderJsonBytes = 1 << 20;

inline std::string read_folder_text(const std::filesystem::path& path,
                                    int64_t max_bytes = kMaxFolderJsonBytes) {
  std::string text = read_file(path, max_bytes);
  naming_file(path, [&] { refuse_placeholder(text); });
  return text;
}

inline JsonValue read_folder_json(const std::filesystem::path& path,
                                  int64_t max_bytes = kMaxFolderJsonBytes) {
  return JsonValue::parse(read_folder_text(path, max_bytes), path.string());
}

}  // namespace shflbw
