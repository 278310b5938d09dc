#include <cstddef>

#include <sys/mman.h>
#include <sys/resource.h>

#include <shflbw/core/cpu/address_space.h>

namespace shflbw::cpu {

bool has_spare_address_space() {
  static const bool is_limited = [] {
    rlimit limit{};
    return getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY;
  }();
  if (!is_limited) return true;
  constexpr size_t kSpareBytes = size_t{32} << 20;
  void* spare = mmap(nullptr, kSpareBytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (spare == MAP_FAILED) return false;
  munmap(spare, kSpareBytes);
  return true;
}

}  // namespace shflbw::cpu
