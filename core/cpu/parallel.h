#pragma once

#include <shflbw/core/shape.h>
#include <shflbw/kernels/cpu/isa.h>

namespace shflbw::cpu {

using RangeFunction = void (*)(const void* body, int64_t begin, int64_t end);

/// Splits [0, count) among the threads, unless count * cost simple operations would not repay it.
void run_in_parallel(int64_t count, int64_t cost, RangeFunction run, const void* body);

namespace detail {

// `flatten` inlines the whole body into each of these, so it is compiled once per instruction set.
// The local copy tells the compiler that no store can change the body's pointers.

template <class Body>
[[gnu::flatten]] void run_portable(const void* body, int64_t begin, int64_t end) {
  const Body local = *static_cast<const Body*>(body);
  local(begin, end);
}

#ifdef __x86_64__
template <class Body>
[[gnu::flatten, gnu::target("avx2,fma")]] void run_avx2(const void* body, int64_t begin,
                                                        int64_t end) {
  const Body local = *static_cast<const Body*>(body);
  local(begin, end);
}

template <class Body>
[[gnu::flatten, gnu::target("avx512f,avx512vl,avx512bw,avx512dq,fma")]] void run_avx512(
    const void* body, int64_t begin, int64_t end) {
  const Body local = *static_cast<const Body*>(body);
  local(begin, end);
}
#endif

}  // namespace detail

/// Calls body(begin, end) over parts of [0, count), threaded and compiled for the active
/// instruction set. `cost` is the rough work of one item. The body must not throw.
template <class Body>
void for_each_range(int64_t count, int64_t cost, const Body& body) {
  RangeFunction run = detail::run_portable<Body>;
#ifdef __x86_64__
  if (active_isa() == Isa::kAvx2) run = detail::run_avx2<Body>;
  if (active_isa() == Isa::kAvx512) run = detail::run_avx512<Body>;
#endif
  run_in_parallel(count, cost, run, &body);
}

}  // namespace shflbw::cpu
