#include <algorithm>
#include <cerrno>

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include <shflbw/core/check.h>
#include <shflbw/core/io/file.h>
#include <shflbw/tasks/config/config.h>
#include <shflbw/train/loop/run_folder.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;

std::vector<fs::path> files_named(const fs::path& folder, std::string_view start,
                                  std::string_view end) {
  std::vector<fs::path> files;
  std::error_code absent;
  for (const fs::directory_entry& entry : fs::directory_iterator(folder, absent)) {
    const std::string name = entry.path().filename().string();
    if (name.starts_with(start) && name.ends_with(end)) files.push_back(entry.path());
  }
  return files;
}

// A run writes out every default, which tells its config.yaml from one that a person wrote.
bool is_resolved_config(const fs::path& file) {
  try {
    const auto values = Config::parse(read_file(file), file.string()).values();
    return values.contains("checkpoint.every_minutes") && values.contains("optimizer.eps") &&
           values.contains("loss.temperature") && values.contains("evaluate.test");
  } catch (const InputError&) {
    return false;
  }
}

}  // namespace

RunFolder::~RunFolder() {
  if (lock_ >= 0) ::close(lock_);
}

bool RunFolder::holds_failed_start() const {
  std::error_code unreadable;
  const auto has = [&](const Path& file) { return fs::exists(file, unreadable); };
  if (!has(config()) || has(model()) || has(summary()) || has(report())) return false;
  // A half-written checkpoint is hidden, and any other file there may be worth keeping.
  if (files_named(checkpoint_folder(), "", "") != files_named(checkpoint_folder(), ".", ".partial"))
    return false;
  return is_resolved_config(config());
}

std::optional<fs::path> RunFolder::set_attempt_aside(const Path& needed) const {
  std::error_code absent;
  if (fs::equivalent(needed, dense_model(), absent)) {
    fail_input("model.init is {}, which this run would replace; choose another --out",
               needed.string());
  }
  std::vector<Path> files = {metrics(), dense_model(), summary(), report(), config()};
  std::erase_if(files, [&](const Path& file) { return !fs::exists(file, absent); });
  if (files.empty()) return std::nullopt;
  Path attempt;
  for (int number = 1; attempt.empty() || fs::exists(attempt, absent); ++number)
    attempt = path_ / fmt::format("attempt-{}", number);
  fs::create_directory(attempt);
  for (const Path& file : files) fs::rename(file, attempt / file.filename());
  return attempt;
}

void RunFolder::require_no_run() const {
  if (holds_failed_start()) return;
  for (const Path& file :
       {config(), metrics(), dense_model(), model(), summary(), report(), checkpoint_folder()}) {
    std::error_code unreadable;
    if (fs::exists(file, unreadable)) {
      fail_input(
          "{} already holds a run (it has {}); add --resume to go on with it, or choose "
          "another --out",
          path_.string(), file.filename().string());
    }
  }
}

void RunFolder::lock() {
  if (lock_ >= 0) return;
  std::error_code error;
  fs::create_directories(path_, error);
  if (!error) lock_ = ::open(path_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (lock_ < 0) {
    fail_input("cannot use {} as the run's folder: {}", path_.string(),
               error ? error.message() : std::generic_category().message(errno));
  }
  // Other failures mean a file system without locks, where the run goes ahead unguarded.
  if (::flock(lock_, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) {
    fail_input("{} is in use by a run that is still going", path_.string());
  }
}

fs::path RunFolder::checkpoint(std::int64_t step, std::int64_t stages) const {
  return checkpoint_folder() / fmt::format("step-{:09}-stage-{:03}.safetensors", step, stages);
}

std::vector<fs::path> RunFolder::checkpoints() const {
  std::vector<Path> files = files_named(checkpoint_folder(), "step-", ".safetensors");
  std::ranges::sort(files);
  return files;
}

std::optional<fs::path> RunFolder::latest_checkpoint() const {
  const std::vector<Path> files = checkpoints();
  return files.empty() ? std::nullopt : std::optional(files.back());
}

void RunFolder::rotate_checkpoints(std::int64_t keep) const {
  const std::vector<Path> files = checkpoints();
  for (std::int64_t i = 0; i < std::ssize(files) - keep; ++i) fs::remove(files[i]);
  for (const Path& file : files_named(checkpoint_folder(), ".step-", ".partial")) fs::remove(file);
  for (const Path& target : {dense_model(), model()}) {
    const std::string hidden = "." + target.filename().string();
    for (const Path& file : files_named(path_, hidden, ".partial")) fs::remove(file);
  }
}

}  // namespace shflbw
