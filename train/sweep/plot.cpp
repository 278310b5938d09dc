#include <algorithm>
#include <array>

#include <fmt/core.h>

#include <shflbw/train/report/axis.h>
#include <shflbw/train/sweep/outcome.h>

namespace shflbw {
namespace {

constexpr double kPanelWidth = 440;
constexpr double kPanelMargin = 50;
constexpr double kPanelTop = 34;
constexpr double kPanelBottom = 290;
constexpr double kLegendTop = 352;
constexpr double kLegendLine = 20;
constexpr size_t kLegendColumns = 3;

/// Outlines around the origin. Three of them against eight colours tell 24 methods apart.
constexpr std::array kMethodMarkers = {"m-4 0a4 4 0 1 0 8 0a4 4 0 1 0 -8 0", "m-4 -4h8v8h-8z",
                                       "m0 -5l5 9h-10z"};

constexpr const char* kPlotStyle =
    "text{fill:#1b2330;font:12px sans-serif}.rule{stroke:#dde2e9}"
    ".note text{fill:#5a6575;font-size:10px}.start{stroke:#5a6575;stroke-dasharray:4 4}";

struct PlottedRow {
  double sparsity;
  double score;
  double deviation;
  double speedup;
};

struct MethodCurve {
  std::string method;
  /// Ascending in sparsity.
  std::vector<PlottedRow> points;
};

/// A dense row is at 1x by definition. A row that was not scored or timed is left out.
std::vector<MethodCurve> method_curves(const SweepOutcome& outcome, SweepRow::Figure speed) {
  std::vector<MethodCurve> curves;
  for (const SweepRow& row : outcome.rows) {
    const std::optional<double> score = row.mean(&CellOutcome::score);
    const std::optional<double> speedup = row.variant.is_pruned() ? row.mean(speed) : 1.0;
    if (!score || !speedup) continue;
    auto curve = std::ranges::find(curves, row.variant.method(), &MethodCurve::method);
    if (curve == curves.end()) curve = curves.insert(curve, {row.variant.method()});
    curve->points.push_back(
        {row.variant.sparsity, *score, row.deviation(&CellOutcome::score).value_or(0), *speedup});
    std::ranges::sort(curve->points, {}, &PlottedRow::sparsity);
  }
  return curves;
}

const char* method_colour(size_t method) {
  return kSeriesColours.at(method % kSeriesColours.size());
}

std::string method_marker(size_t method, double x, double y) {
  return fmt::format(R"(<path fill="{}" d="M{:.1f} {:.1f}{}"/>)", method_colour(method), x, y,
                     kMethodMarkers.at(method % kMethodMarkers.size()));
}

std::string draw_method(const MethodCurve& curve, size_t method, const Axis& x, const Axis& y) {
  std::string line;
  std::string spreads;
  std::string marks;
  for (const auto& [sparsity, score, deviation, speedup] : curve.points) {
    const double across = x.pixel(speedup);
    line += fmt::format("{}{:.1f} {:.1f}", line.empty() ? 'M' : 'L', across, y.pixel(score));
    spreads += fmt::format("M{:.1f} {:.1f}V{:.1f}", across, y.pixel(score - deviation),
                           y.pixel(score + deviation));
    marks += method_marker(method, across, y.pixel(score));
    if (sparsity == 0) continue;
    marks +=
        svg_text(across + 7, y.pixel(score) + 3, "start", fmt::format("{:g}%", 100 * sparsity));
  }
  return fmt::format(R"(<g class="note"><path fill="none" stroke="{}" d="{}{}"/>{}</g>)",
                     method_colour(method), line, spreads, marks);
}

std::string draw_panel(const SweepOutcome& outcome, SweepRow::Figure speed, double left,
                       const std::string& title) {
  const std::vector<MethodCurve> curves = method_curves(outcome, speed);
  std::vector<double> speedups = {1};
  std::vector<double> scores;
  if (outcome.start) scores.push_back(*outcome.start);
  for (const MethodCurve& curve : curves) {
    for (const PlottedRow& point : curve.points) {
      speedups.push_back(point.speedup);
      scores.insert(scores.end(), {point.score - point.deviation, point.score + point.deviation});
    }
  }
  if (scores.empty()) return "";
  const Axis x = Axis::covering(std::ranges::min(speedups), std::ranges::max(speedups),
                                left + kPanelMargin, left + kPanelWidth - kPanelMargin / 2);
  const Axis y =
      Axis::covering(std::ranges::min(scores), std::ranges::max(scores), kPanelBottom, kPanelTop);

  std::string svg = draw_rules(x, y) + svg_text(x.start_pixel, 20, "start", outcome.score_title());
  for (const double tick : x.ticks()) {
    svg += svg_text(x.pixel(tick), kPanelBottom + 16, "middle", fmt::format("{:.3g}×", tick));
  }
  svg += svg_text((x.start_pixel + x.end_pixel) / 2, kPanelBottom + 34, "middle", title);
  if (outcome.start) {
    const double level = y.pixel(*outcome.start);
    svg += fmt::format(R"(<g class="note"><path class="start" d="M{} {:.1f}H{}"/>{}</g>)",
                       x.start_pixel, level, x.end_pixel,
                       svg_text(x.end_pixel, level - 4, "end", "before pruning"));
  }
  for (size_t i = 0; i < curves.size(); ++i) svg += draw_method(curves[i], i, x, y);
  return svg + "\n";
}

}  // namespace

std::string tradeoff_plot(const SweepOutcome& outcome) {
  std::string legend;
  double height = kLegendTop;
  const std::vector<MethodCurve> curves = method_curves(outcome, &CellOutcome::model_speedup);
  for (size_t i = 0; i < curves.size(); ++i) {
    const size_t line = i / kLegendColumns;
    const double x = kPanelMargin + static_cast<double>(i % kLegendColumns) * kPanelWidth * 0.6;
    const double y = kLegendTop + static_cast<double>(line) * kLegendLine;
    legend += method_marker(i, x, y - 4) + svg_text(x + 10, y, "start", curves[i].method);
    height = y + kLegendLine;
  }
  return fmt::format(
      R"(<svg xmlns="http://www.w3.org/2000/svg" width="{0}" height="{1}" viewBox="0 0 {0} {1}">)"
      R"(<style>{2}</style><rect width="100%" height="100%" fill="#fff"/>)"
      "\n{3}{4}{5}</svg>\n",
      2 * kPanelWidth, height, kPlotStyle,
      draw_panel(outcome, &CellOutcome::layers_speedup, 0, "speed-up of the pruned layers"),
      draw_panel(outcome, &CellOutcome::model_speedup, kPanelWidth, "speed-up of the whole model"),
      legend);
}

}  // namespace shflbw
