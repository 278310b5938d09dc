#include <utility>

#include <shflbw/layers/chain.h>

namespace shflbw {
namespace {

/// Sets this thread's cache for as long as it lives.
class ActiveCache {
 public:
  explicit ActiveCache(ChainCache* cache) : outer_(std::exchange(current(), cache)) {}
  ~ActiveCache() { current() = outer_; }
  ActiveCache(const ActiveCache&) = delete;
  ActiveCache& operator=(const ActiveCache&) = delete;

  static ChainCache*& current() {
    static thread_local ChainCache* cache = nullptr;
    return cache;
  }

 private:
  ChainCache* outer_;
};

}  // namespace

ChainTap::ChainTap(Function function)
    : function_(std::move(function)), outer_(std::exchange(current(), this)) {}

ChainTap::~ChainTap() {
  current() = outer_;
}

const ChainTap*& ChainTap::current() {
  static thread_local const ChainTap* tap = nullptr;
  return tap;
}

Variable ChainTap::apply(const Variable& output) {
  return current() != nullptr ? current()->function_(output) : output;
}

Variable run_chain(Variable x, size_t count, const ChainBlock& block, const Module* whole) {
  ChainCache* cache = ActiveCache::current();
  if (cache == nullptr) {
    for (size_t index = 0; index < count; ++index) x = ChainTap::apply(block(index, x));
    return x;
  }
  // Only the first chain can be resumed, and only if no other follows it.
  cache->resume_ = nullptr;
  if (whole == cache->model_ && cache->next_chain_ == 0)
    cache->resume_ = [cache, count, block] { cache->continue_chain({}, count, block); };
  return cache->continue_chain(std::move(x), count, block);
}

Variable ChainCache::continue_chain(Variable x, size_t count, const ChainBlock& block) {
  const ActiveCache not_for_inner_chains(nullptr);
  if (next_chain_ == places_.size()) places_.emplace_back();
  Place& place = places_[next_chain_++];
  if (place.blocks_done > 0) x = place.value;
  for (size_t index = place.blocks_done; index < count; ++index) {
    x = block(index, x);
    if (is_keeping_ && bytes() - place.value.bytes() + x.value().bytes() <= most_bytes_)
      place = {index + 1, x.value()};
  }
  return x;
}

void ChainCache::run(const std::function<void()>& forward, int64_t most_bytes) {
  const ActiveCache active(this);
  next_chain_ = 0;
  most_bytes_ = most_bytes;
  is_keeping_ = true;
  if (resume_ && places_.front().blocks_done > 0) {
    resume_();
  } else {
    forward();
  }
}

int64_t ChainCache::bytes() const {
  int64_t total = 0;
  for (const Place& place : places_) total += place.value.bytes();
  return total;
}

}  // namespace shflbw
