#pragma once

#include <atomic>
#include <exception>
#include <functional>
#include <thread>

namespace shflbw::prune {

/// Lets a front end end a long cut, as after Ctrl-C. While one exists, the cuts that its thread
/// makes call `check` several times a second, on that thread. It stops them by throwing.
class StopCheck {
 public:
  explicit StopCheck(std::function<void()> check);
  ~StopCheck();
  StopCheck(const StopCheck&) = delete;
  StopCheck& operator=(const StopCheck&) = delete;

  /// The check that governs this thread's work, or null. run_jobs hands it on to its workers.
  static StopCheck*& current();
  /// Throws what the current check throws, or has thrown on its own thread.
  static void poll();

 private:
  std::function<void()> check_;
  std::thread::id owner_ = std::this_thread::get_id();
  StopCheck* outer_;
  std::exception_ptr reason_;
  std::atomic<bool> has_stopped_ = false;
};

}  // namespace shflbw::prune
