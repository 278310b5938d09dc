#pragma once

#include <utility>

namespace shflbw {

/// While one lives, `dropout` on this thread acts as if its rate were 0.
class NoDropout {
 public:
  NoDropout() : was_active_(std::exchange(active(), true)) {}
  ~NoDropout() { active() = was_active_; }
  NoDropout(const NoDropout&) = delete;
  NoDropout& operator=(const NoDropout&) = delete;

  static bool is_active() { return active(); }

 private:
  static bool& active() {
    thread_local bool value = false;
    return value;
  }

  bool was_active_;
};

}  // namespace shflbw
