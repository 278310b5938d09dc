#pragma once

#include <filesystem>
#include <string>

#include <shflbw/app/cli/command.h>
#include <shflbw/core/io/weight_file.h>

namespace shflbw {

/// The options -o, --format and --dtype of the commands that write weights.
class WeightOutput {
 public:
  void declare(Options& options);

  /// Call it before the work. It refuses an output that would replace the input.
  void check(const std::filesystem::path& input) const;
  /// Only that last check, for any other file or folder that is read.
  void check_spares(const std::filesystem::path& input) const;
  /// Refuses a path to which `file`, or what the work makes of it, could not be written.
  void check_writable(const WeightFile& file) const;

  /// Adds `output`, `format` and `bytes` to `result`, and returns a line that says the same.
  std::string write(const WeightFile& file, const Console& console, Json& result) const;

  WriteOptions options() const;
  const std::filesystem::path& path() const { return path_; }
  /// Beside the output, for work that can be resumed. Empty if the output is a pipe or a device.
  std::filesystem::path work_file() const;
  /// The size of the weights that were written; 0 if they went to a pipe or a device.
  int64_t bytes() const;

 private:
  bool is_folder_for(const WeightFile& file) const;

  std::filesystem::path path_;
  std::string format_ = "sparse";
  std::string dtype_;
};

}  // namespace shflbw
