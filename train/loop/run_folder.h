#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>
#include <vector>

namespace shflbw {

/// The files that a run leaves.
class RunFolder {
 public:
  using Path = std::filesystem::path;

  /// Touches nothing yet.
  explicit RunFolder(Path path) : path_(std::move(path)) {}
  ~RunFolder();
  RunFolder(const RunFolder&) = delete;
  RunFolder& operator=(const RunFolder&) = delete;

  const Path& path() const { return path_; }
  Path config() const { return path_ / "config.yaml"; }
  Path metrics() const { return path_ / "metrics.jsonl"; }
  Path dense_model() const { return path_ / "dense.safetensors"; }
  Path model() const { return path_ / "model.safetensors"; }
  Path summary() const { return path_ / "summary.json"; }
  Path report() const { return path_ / "report.html"; }

  /// Whether a run began here and ended before its first checkpoint, leaving nothing to resume.
  bool holds_failed_start() const;
  /// Throws an InputError if any of these files is there, unless a failed start left them.
  void require_no_run() const;
  /// Moves what a run without checkpoints left into a new subfolder, which it returns. Nothing if
  /// there is no such file. `needed` is a file that must stay where it is, or empty.
  std::optional<Path> set_attempt_aside(const Path& needed) const;
  /// Creates the folder and keeps other processes from running in it while this object lives.
  void lock();

  /// `step` counts over the run, and `stages` are the finished ones.
  Path checkpoint(std::int64_t step, std::int64_t stages) const;
  std::optional<Path> latest_checkpoint() const;
  /// Removes all but the newest `keep`, and what a killed writer left half done.
  void rotate_checkpoints(std::int64_t keep) const;

 private:
  Path checkpoint_folder() const { return path_ / "checkpoints"; }
  /// Oldest first.
  std::vector<Path> checkpoints() const;

  Path path_;
  int lock_ = -1;
};

}  // namespace shflbw
