#pragma once

#include <algorithm>

#include <shflbw/core/tensor.h>

namespace shflbw::cpu {

/// How many threads repay their start on work that takes one thread about `cycles`.
inline int threads_for(int64_t cycles, int most_threads = thread_count()) {
  constexpr int64_t kCyclesPerThread = 10000;
  return static_cast<int>(std::clamp<int64_t>(cycles / kCyclesPerThread, 1, most_threads));
}

/// Calls `work(part)` for each part, on a thread each. OpenMP keeps a part on the same thread from
/// call to call, so its weights are still in that core's cache. `work` must not throw.
template <class Work>
void run_parts(int parts, const Work& work) {
  if (parts == 1) return work(0);
  // OpenMP ends and restarts threads when their number changes, so idle ones take part too.
#pragma omp parallel for schedule(static, 1)
  for (int part = 0; part < parts; ++part) work(part);
}

/// Working memory of `floats` for each part. All kernels that a thread calls share it, which keeps
/// it in cache; it is valid until that thread asks again.
inline const std::vector<Tensor>& scratch_for(int parts, int64_t floats) {
  thread_local std::vector<Tensor> buffers;
  if (std::ssize(buffers) < parts) buffers.resize(parts);
  for (int part = 0; part < parts; ++part) {
    if (buffers[part].size() < floats) buffers[part] = Tensor::empty({floats});
  }
  return buffers;
}

}  // namespace shflbw::cpu
