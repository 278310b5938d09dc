#pragma once

#include <cstdint>
#include <filesystem>
#include <string>

namespace shflbw {

/// metrics.jsonl. It holds no times, so that a resumed run writes the same file as an unbroken one.
class MetricsLog {
 public:
  /// Drops the lines past `bytes`, which a killed run wrote after its last checkpoint.
  MetricsLog(std::filesystem::path path, std::int64_t bytes);

  /// Whole lines.
  void append(const std::string& lines);
  std::int64_t bytes() const { return bytes_; }

 private:
  std::filesystem::path path_;
  std::int64_t bytes_ = 0;
};

}  // namespace shflbw
