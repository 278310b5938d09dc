#include <utility>

#include <shflbw/prune/stop_check.h>

namespace shflbw::prune {

StopCheck::StopCheck(std::function<void()> check)
    : check_(std::move(check)), outer_(std::exchange(current(), this)) {}

StopCheck::~StopCheck() {
  current() = outer_;
}

StopCheck*& StopCheck::current() {
  static thread_local StopCheck* check = nullptr;
  return check;
}

void StopCheck::poll() {
  StopCheck* own = current();
  if (own == nullptr) return;
  if (own->has_stopped_) std::rethrow_exception(own->reason_);
  if (std::this_thread::get_id() != own->owner_) return;
  try {
    own->check_();
  } catch (...) {
    own->reason_ = std::current_exception();
    own->has_stopped_ = true;
    throw;
  }
}

}  // namespace shflbw::prune
