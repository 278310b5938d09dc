#include <cerrno>
#include <fstream>
#include <system_error>

#include <shflbw/core/io/file.h>
#include <shflbw/train/loop/metrics_log.h>

namespace shflbw {

MetricsLog::MetricsLog(std::filesystem::path path, std::int64_t bytes) : path_(std::move(path)) {
  std::string kept = std::filesystem::exists(path_) ? read_file(path_).substr(0, bytes) : "";
  kept.resize(kept.rfind('\n') + 1);
  write_file(path_, kept);
  bytes_ = std::ssize(kept);
}

void MetricsLog::append(const std::string& lines) {
  std::ofstream file(path_, std::ios::app | std::ios::binary);
  if (!(file << lines << std::flush)) {
    throw std::system_error(errno, std::generic_category(), "cannot write " + path_.string());
  }
  bytes_ += std::ssize(lines);
}

}  // namespace shflbw
