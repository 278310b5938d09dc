#include <algorithm>
#include <array>
#include <numeric>

#include <fmt/core.h>

#include <shflbw/app/report/figures.h>

namespace shflbw {
namespace {

constexpr int64_t kPicturedRows = 128;
constexpr int64_t kPicturedColumns = 128;
constexpr int64_t kFewestPicturedGroups = 2;
constexpr int64_t kGroupColours = 6;

/// `positions` index the mask's row_order, from the top of the picture down.
std::string mask_figure(const Mask& mask, const std::vector<int64_t>& positions,
                        const char* caption) {
  const int64_t columns = std::min(mask.columns, kPicturedColumns);
  std::array<std::string, kGroupColours> paths;
  for (size_t y = 0; y < positions.size(); ++y) {
    const int64_t group = positions[y] / mask.vector;
    const uint8_t* keep = &mask.keep[group * mask.columns];
    for (int64_t x = 0; x < columns; ++x) {
      const int64_t run = std::find(keep + x, keep + columns, 0) - (keep + x);
      if (run == 0) continue;
      paths[mask.vector > 1 ? group % kGroupColours : 0] +=
          fmt::format("M{} {}h{}v1H{}", x, y, run, x);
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

}  // namespace

std::string mask_figures(const Mask& mask) {
  const int64_t groups = std::max(kFewestPicturedGroups, kPicturedRows / mask.vector);
  std::vector<int64_t> grouped(std::min(mask.rows, groups * mask.vector));
  std::iota(grouped.begin(), grouped.end(), 0);
  std::vector<int64_t> original = grouped;
  std::ranges::sort(original, {}, [&](int64_t position) { return mask.row_order[position]; });
  return mask_figure(mask, original, "Original order") +
         (original == grouped ? "" : mask_figure(mask, grouped, "Grouped order"));
}

}  // namespace shflbw
