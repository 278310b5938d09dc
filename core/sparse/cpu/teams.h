#pragma once

#include <shflbw/core/sparse/cpu/panels.h>
#include <shflbw/core/sparse/cpu/strip_matrix.h>

namespace shflbw::cpu {

/// How threads share a product. A team takes a span of tokens, and each member a span of strips.
struct Teams {
  int count = 1;
  int members = 1;
  /// The teams' spans start at multiples of this many tokens.
  int grain = 1;

  Span tokens_of(int team, int64_t tokens) const {
    const Span grains = Span{0, ceil_div(tokens, grain)}.part(team, count);
    return {grains.begin * grain, std::min(tokens, grains.end * grain)};
  }
};

/// The split whose busiest thread ends first. Spans of tokens come out uneven, but each member of a
/// team stages the team's input again. If `is_plain`, no tensor is in panels, so a lone member's
/// panels may start at any vector of tokens.
Teams form_teams(const StripMatrix& weight, const PanelGrid& grid, bool is_plain);

}  // namespace shflbw::cpu
