// Highway includes this file again for each instruction set.

// clang-format off
#include <shflbw/kernels/cpu/highway_targets.h>
// clang-format on

#include <algorithm>
#include <array>
#include <functional>
#include <vector>

#include <shflbw/core/cpu/decoding/decoding.h>
#include <shflbw/core/cpu/parallel.h>
#include <shflbw/kernels/cpu/lookahead.h>
#include <shflbw/kernels/cpu/span.h>
#include <shflbw/kernels/math.h>

// clang-format off
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "shflbw/core/cpu/decoding/decoding.cpp"
#include <hwy/foreach_target.h>
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
#include <shflbw/core/cpu/decoding/vectors-inl.h>
#include <shflbw/core/cpu/decoding/attention-inl.h>
#include <shflbw/core/cpu/decoding/top_tokens-inl.h>
HWY_AFTER_NAMESPACE();
// clang-format on

#if HWY_ONCE
namespace shflbw::cpu {

bool can_attend(int64_t head_width) {
  return head_width % SHFLBW_FOR_ISA(active_isa(), decoding::kLanes) == 0;
}

void attend_rows(const AttentionRows& job, int64_t queries) {
  run_in_parallel(queries, job.most_entries * job.heads * job.head_width,
                  SHFLBW_FOR_ISA(active_isa(), decoding::attend_to_lists), &job);
}

void pick_top_tokens(const TopTokenRows& job, int64_t rows) {
  run_in_parallel(rows, 2 * job.vocabulary, SHFLBW_FOR_ISA(active_isa(), decoding::pick_from_rows),
                  &job);
}

}  // namespace shflbw::cpu
#endif
