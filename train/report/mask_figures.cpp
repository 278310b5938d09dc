#include <algorithm>
#include <array>

#include <fmt/core.h>

#include <shflbw/train/report/axis.h>
#include <shflbw/train/report/figures.h>

namespace shflbw {
namespace {

constexpr int64_t kPicturedRows = 128;
constexpr int64_t kPicturedColumns = 128;
constexpr int64_t kFewestPicturedGroups = 2;

/// `positions` index the mask's row_order, from the top of the picture down.
std::string mask_figure(const Mask& mask, const std::vector<int64_t>& groups,
                        const std::vector<int64_t>& positions, const char* caption) {
  const int64_t columns = std::min(mask.columns, kPicturedColumns);
  std::array<std::string, kSeriesColours.size()> paths;
  for (size_t y = 0; y < positions.size(); ++y) {
    const int64_t group = positions[y] / mask.vector;
    const uint8_t* keep = &mask.keep[group * mask.columns];
    const size_t place = mask.vector > 1 ? std::ranges::find(groups, group) - groups.begin() : 0;
    for (int64_t x = 0; x < columns; ++x) {
      const int64_t run = std::find(keep + x, keep + columns, 0) - (keep + x);
      if (run == 0) continue;
      paths.at(place % paths.size()) += fmt::format("M{} {}h{}v1H{}", x, y, run, x);
      x += run;
    }
  }
  std::string drawing;
  for (size_t colour = 0; colour < paths.size(); ++colour) {
    drawing += fmt::format(R"(<path class="c{}" d="{}"/>)", colour, paths[colour]);
  }
  return fmt::format(
      R"(<figure><figcaption>{0} <span>{1} of {2} rows, {3} of {4} columns</span></figcaption>)"
      R"(<svg class="mask" viewBox="0 0 {3} {1}" preserveAspectRatio="none" )"
      R"(shape-rendering="crispEdges" role="img" aria-label="{0}">{5}</svg></figure>)"
      "\n",
      caption, positions.size(), mask.rows, columns, mask.columns, drawing);
}

/// The first few groups that keep anything. A search may leave many empty.
std::vector<int64_t> pictured_groups(const Mask& mask) {
  const int64_t wanted = std::max(kFewestPicturedGroups, kPicturedRows / mask.vector);
  std::vector<int64_t> groups;
  for (int64_t group = 0; group < mask.groups() && std::ssize(groups) < wanted; ++group) {
    const auto keep = mask.keep.begin() + group * mask.columns;
    if (std::count(keep, keep + mask.columns, 0) < mask.columns) groups.push_back(group);
  }
  return groups;
}

}  // namespace

std::string mask_figures(const Mask& mask) {
  const std::vector<int64_t> groups = pictured_groups(mask);
  std::vector<int64_t> grouped;
  for (const int64_t group : groups) {
    const int64_t end = std::min(mask.rows, (group + 1) * mask.vector);
    for (int64_t position = group * mask.vector; position < end; ++position)
      grouped.push_back(position);
  }
  std::vector<int64_t> original = grouped;
  std::ranges::sort(original, {}, [&](int64_t position) { return mask.row_order[position]; });
  return mask_figure(mask, groups, original, "Original order") +
         (original == grouped ? "" : mask_figure(mask, groups, grouped, "Grouped order"));
}

}  // namespace shflbw
