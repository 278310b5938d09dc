#include <bit>
#include <chrono>
#include <condition_variable>
#include <cstdlib>
#include <set>
#include <thread>

#include <shflbw/kernels/block_cache.h>
#include <shflbw/onnx/session.h>

namespace shflbw::onnx {
namespace {

BlockCache& block_cache() {
  // Never destroyed: a thread's workspace returns its blocks when the thread ends.
  static auto* const cache = new BlockCache(acquire_aligned, [](void* block) { std::free(block); });
  return *cache;
}

/// Each thread holds on to its first task until no other has come for a while, so all get one.
int count_threads(const OrtKernelContext* call, std::chrono::microseconds patience) {
  std::mutex mutex;
  std::condition_variable arrival;
  std::set<std::thread::id> seen;
  bool is_over = false;
  const size_t most = std::max(std::thread::hardware_concurrency(), 1U);
  const PoolExecutor pool(call, static_cast<int>(most));
  cpu::Context{pool, thread_workspace()}.run_parts(pool.threads(), [&](int /*part*/) {
    std::unique_lock lock(mutex);
    seen.insert(std::this_thread::get_id());
    arrival.notify_all();
    while (!is_over && seen.size() < most) {
      const size_t before = seen.size();
      is_over =
          !arrival.wait_for(lock, patience, [&] { return is_over || seen.size() > before; }) ||
          is_over;
    }
    arrival.notify_all();
  });
  return static_cast<int>(seen.size());
}

}  // namespace

std::shared_ptr<Session> Session::of(const Node& node) {
  static std::mutex mutex;
  static std::map<const void*, std::weak_ptr<Session>> sessions;
  const std::lock_guard lock(mutex);
  std::erase_if(sessions, [](const auto& entry) { return entry.second.expired(); });
  std::weak_ptr<Session>& known = sessions[node.session()];
  std::shared_ptr<Session> session = known.lock();
  if (!session) known = session = std::make_shared<Session>();
  return session;
}

Session::~Session() {
  block_cache().release_idle();
}

int Session::threads(const OrtKernelContext* call) {
  using std::chrono_literals::operator""ms;
  // A busy machine can hide threads, so they are counted again, ever more seldom.
  constexpr uint64_t kFirstRecount = 512;
  const uint64_t calls = calls_.fetch_add(1, std::memory_order_relaxed);
  if (calls == 0 || (calls >= kFirstRecount && std::has_single_bit(calls)))
    threads_ = std::max(threads_.load(), count_threads(call, calls == 0 ? 10ms : 1ms));
  return threads_;
}

void PoolExecutor::run(int parts, Work work, const void* job) const {
  using Task = std::pair<Work, const void*>;
  Task task{work, job};
  const auto run_part = [](void* given, size_t part) {
    const Task& own = *static_cast<const Task*>(given);
    own.first(own.second, static_cast<int>(part));
  };
  check(api().KernelContext_ParallelFor(call_, run_part, parts, 0, &task));
}

cpu::Workspace& thread_workspace() {
  static thread_local cpu::Workspace workspace(
      [](int64_t bytes) { return block_cache().allocate(bytes); });
  return workspace;
}

}  // namespace shflbw::onnx
