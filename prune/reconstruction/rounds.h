#pragma once

// Work that ranks share, with the very result of one process. A sum over ranks would depend on
// their number in its last bits, and a mask can depend on those.

#include <functional>
#include <vector>

#include <shflbw/core/collectives.h>

namespace shflbw::prune {

/// Host tensors, of which any may be undefined.
using Findings = std::vector<Tensor>;

/// For the batches from `first` to before `end`: the rank `batch % ranks.size()` calls `work`, and
/// then every rank calls `take` with what that found, in the order of the batches.
void in_rounds(Ranks& ranks, int64_t first, int64_t end,
               const std::function<Findings(int64_t batch)>& work,
               const std::function<void(int64_t batch, const Findings& findings)>& take);

/// What `work` finds on the first rank, which alone calls it.
Findings from_first_rank(Ranks& ranks, const std::function<Findings()>& work);

}  // namespace shflbw::prune
