#include <algorithm>
#include <cmath>
#include <fstream>
#include <sstream>
#include <string>
#include <vector>

#include <shflbw/core/cpu/quota.h>

namespace shflbw::cpu {
namespace {

namespace fs = std::filesystem;

/// A mounted tree of control groups that can limit CPU time.
struct CgroupMount {
  bool is_version2;
  /// The group that the mount point shows. In a container it may be the container's own.
  fs::path top_group;
  fs::path folder;
};

bool lists_cpu(const std::string& controllers) {
  return ("," + controllers + ",").find(",cpu,") != std::string::npos;
}

/// The kernel writes a space or a backslash in a path as three octal digits, such as \040.
std::string without_escapes(std::string path) {
  for (size_t at = 0; at + 4 <= path.size(); ++at) {
    if (path[at] != '\\') continue;
    const long code = std::strtol(path.substr(at + 1, 3).c_str(), nullptr, 8);
    path.replace(at, 4, 1, static_cast<char>(code));
  }
  return path;
}

/// A line of mountinfo is "ID PARENT DEVICE ROOT FOLDER OPTIONS... - TYPE SOURCE OPTIONS".
std::vector<CgroupMount> cgroup_mounts(const fs::path& root) {
  std::vector<CgroupMount> mounts;
  std::ifstream file(root / "proc/self/mountinfo");
  for (std::string line; std::getline(file, line);) {
    std::istringstream fields(line);
    std::vector<std::string> words;
    for (std::string word; fields >> word;) words.push_back(word);
    const auto dash = std::ranges::find(words, "-");
    if (dash - words.begin() < 5 || words.end() - dash < 4) continue;
    const bool is_version2 = dash[1] == "cgroup2";
    if (!is_version2 && !(dash[1] == "cgroup" && lists_cpu(dash[3]))) continue;
    const fs::path folder = without_escapes(words[4]);
    mounts.push_back({is_version2, without_escapes(words[3]), root / folder.relative_path()});
  }
  return mounts;
}

/// A line of /proc/self/cgroup is "ID:CONTROLLERS:GROUP", with no controllers in version 2.
std::optional<fs::path> own_group(const fs::path& root, bool is_version2) {
  std::ifstream file(root / "proc/self/cgroup");
  std::string id;
  std::string controllers;
  std::string group;
  while (std::getline(file, id, ':') && std::getline(file, controllers, ':') &&
         std::getline(file, group)) {
    if (is_version2 ? controllers.empty() : lists_cpu(controllers)) return group;
  }
  return std::nullopt;
}

/// Without a limit, the time is "max" in version 2 and -1 in version 1.
std::optional<double> quota_in(const fs::path& group, bool is_version2) {
  double time = 0;
  double period = 0;
  if (is_version2) {
    std::ifstream(group / "cpu.max") >> time >> period;
  } else {
    std::ifstream(group / "cpu.cfs_quota_us") >> time;
    std::ifstream(group / "cpu.cfs_period_us") >> period;
  }
  return time > 0 && period > 0 ? std::optional(time / period) : std::nullopt;
}

}  // namespace

std::optional<double> cpu_quota(const fs::path& root) {
  std::optional<double> least;
  for (const CgroupMount& mount : cgroup_mounts(root)) {
    const std::optional<fs::path> group = own_group(root, mount.is_version2);
    if (!group) continue;
    const fs::path below = group->lexically_relative(mount.top_group);
    if (below.empty() || *below.begin() == "..") continue;  // This mount shows other groups.
    fs::path folder = mount.folder;
    for (const fs::path& part : "." / below) {
      folder /= part;
      const std::optional<double> quota = quota_in(folder, mount.is_version2);
      if (quota && (!least || *quota < *least)) least = quota;
    }
  }
  return least;
}

int fair_thread_count(int processors, std::optional<double> quota, int processes) {
  const double usable = std::min<double>(processors, quota ? std::round(*quota) : processors);
  return std::max(1, static_cast<int>(usable) / processes);
}

}  // namespace shflbw::cpu
