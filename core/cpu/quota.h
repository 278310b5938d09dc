#pragma once

#include <filesystem>
#include <optional>

namespace shflbw::cpu {

/// How many processors' worth of time the process's control groups allow, as `docker --cpus` and
/// Kubernetes limits set it: the least over cgroup v1 and v2 and all visible ancestors. Nothing if
/// there is no limit, or the files cannot be read. /proc and /sys are looked for under `root`.
std::optional<double> cpu_quota(const std::filesystem::path& root = "/");

/// The threads that `processes` processes should each use, if they share `processors` and `quota`.
/// More threads than the quota pays for would all be stopped together for a part of each period.
int fair_thread_count(int processors, std::optional<double> quota, int processes = 1);

}  // namespace shflbw::cpu
