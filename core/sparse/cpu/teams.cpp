#include <limits>

#include <shflbw/core/sparse/cpu/teams.h>
#include <shflbw/core/sparse/cpu/threads.h>

namespace shflbw::cpu {

Teams form_teams(const StripMatrix& weight, const PanelGrid& grid, bool is_plain) {
  constexpr int64_t kMoveCycles = 3;
  const int64_t stage_cycles = kMoveCycles * weight.slots();
  const int64_t shared_cycles =
      weight.columns() * weight.strip_rows() / 2 + kMoveCycles * weight.shape().rows;
  const int threads =
      threads_for(ceil_div(grid.tokens, grid.lanes) * (stage_cycles + shared_cycles));
  Teams best;
  int64_t least_cost = std::numeric_limits<int64_t>::max();
  for (int count = threads; count > 0; --count) {
    if (threads % count != 0) continue;
    const int members = threads / count;
    // Less than a panel each would not repay reading all the weights.
    const bool splits_panels =
        is_plain && members == 1 && grid.tokens >= int64_t{count} * grid.width;
    const Teams teams{count, members, splits_panels ? grid.lanes : grid.width};
    int64_t most_tokens = 0;
    for (int team = 0; team < count; ++team)
      most_tokens = std::max(most_tokens, teams.tokens_of(team, grid.tokens).size());
    // Members share their input and output between caches, which measured about a quarter slower.
    const int64_t member_cycles = members > 1 ? shared_cycles * 5 / 4 / members : shared_cycles;
    const int64_t cost = most_tokens * (stage_cycles + member_cycles);
    if (cost < least_cost) best = teams;
    least_cost = std::min(cost, least_cost);
  }
  return best;
}

}  // namespace shflbw::cpu
