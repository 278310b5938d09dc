#pragma once

// The runtime's threads, and the memory to work in.

#include <atomic>

#include <shflbw/kernels/cpu/context.h>
#include <shflbw/onnx/runtime.h>

namespace shflbw::onnx {

/// What the operators of one session share.
class Session {
 public:
  static std::shared_ptr<Session> of(const Node& node);

  Session() = default;
  /// Gives idle memory back to the system.
  ~Session();
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;

  /// The size of its pool. The API does not tell that, so this counts the threads that turn up.
  int threads(const OrtKernelContext* call);

 private:
  std::atomic<int> threads_ = 1;
  std::atomic<uint64_t> calls_ = 0;
};

class PoolExecutor final : public cpu::Executor {
 public:
  PoolExecutor(const OrtKernelContext* call, int threads) : call_(call), threads_(threads) {}

  int threads() const override { return threads_; }
  void run(int parts, Work work, const void* job) const override;

 private:
  const OrtKernelContext* call_;
  int threads_;
};

/// Each thread that calls Run has its own, so calls do not wait for each other.
cpu::Workspace& thread_workspace();

}  // namespace shflbw::onnx
