#pragma once

#include <cstdint>
#include <functional>

namespace shflbw::prune {

/// Shares job(0) to job(count - 1) among the threads. Each job has one thread, also for the matrix
/// products that it calls, so its result does not depend on how many there are. If jobs throw, the
/// exception of the first is rethrown.
void run_jobs(std::int64_t count, const std::function<void(std::int64_t)>& job);

}  // namespace shflbw::prune
