#include <algorithm>
#include <cmath>

#include <fmt/core.h>

#include <shflbw/core/text/format.h>
#include <shflbw/train/report/axis.h>
#include <shflbw/train/report/figures.h>
#include <shflbw/train/report/html.h>

namespace shflbw {
namespace {

// The plot's edges within a view box of 440 x 250.
constexpr double kPlotLeft = 50;
constexpr double kPlotRight = 424;
constexpr double kPlotTop = 24;
constexpr double kPlotBottom = 214;

Axis value_axis(const std::vector<Series>& series) {
  double low = series.front().points.front().y;
  double high = low;
  for (const Series& one : series) {
    for (const Series::Point& point : one.points) {
      low = std::min(low, point.y);
      high = std::max(high, point.y);
    }
  }
  return Axis::covering(low, high, kPlotBottom, kPlotTop);
}

/// Averages neighbours until there is about a point for each pixel.
std::vector<Series::Point> thinned(const std::vector<Series::Point>& points) {
  constexpr int64_t kMostPoints = 500;
  const int64_t run = ceil_div(std::ssize(points), kMostPoints);
  std::vector<Series::Point> means(ceil_div(std::ssize(points), run), {0, 0});
  for (int64_t i = 0; i < std::ssize(points); ++i) {
    const auto count = static_cast<double>(std::min(run, std::ssize(points) - i / run * run));
    means[i / run].x += points[i].x / count;
    means[i / run].y += points[i].y / count;
  }
  return means;
}

/// Every other stage is shaded, and one of no length, a cut, is a dashed line.
std::string draw_stages(const std::vector<Span>& stages, const Axis& x) {
  constexpr double kLetterWidth = 6.5;
  std::string bands;
  std::string marks;
  bool shaded = false;
  for (const Span& stage : stages) {
    const double left = x.pixel(stage.from);
    const double width = x.pixel(stage.to) - left;
    const std::string tooltip = "<title>" + escape_html(stage.label) + "</title>";
    if (stage.to == stage.from) {
      marks +=
          fmt::format(R"(<path class="curve" stroke-dasharray="2 4" d="M{:.1f} {}V{}">{}</path>)",
                      left, kPlotTop, kPlotBottom, tooltip);
      continue;
    }
    bands += fmt::format(
        R"(<rect class="band" x="{:.1f}" y="4" width="{:.1f}" height="{}" opacity="{}">{}</rect>)",
        left, width, kPlotBottom - 4, shaded ? 1 : 0, tooltip);
    if (width >= kLetterWidth * static_cast<double>(stage.label.size())) {
      marks += svg_text(left + width / 2, kPlotTop - 7, "middle", stage.label);
    }
    shaded = !shaded;
  }
  return bands + marks;
}

std::string draw_axes(const Axis& x, const Axis& y) {
  std::string svg = draw_rules(x, y);
  for (const double step : x.ticks()) {
    svg += svg_text(x.pixel(step), kPlotBottom + 16, "middle",
                    x.tick >= 1000 && step > 0 ? fmt::format("{:g}k", step / 1000)
                                               : format_count(std::llround(step)));
  }
  return svg + svg_text((kPlotLeft + kPlotRight) / 2, kPlotBottom + 32, "middle", "step");
}

std::string draw_series(const Series& series, size_t colour, const Axis& x, const Axis& y) {
  constexpr size_t kMostDots = 30;
  std::string line;
  std::string dots;
  for (const Series::Point& point : thinned(series.points)) {
    line += fmt::format("{:.1f},{:.1f} ", x.pixel(point.x), y.pixel(point.y));
    if (series.points.size() > kMostDots) continue;
    dots += fmt::format(
        R"(<circle class="dot" cx="{:.1f}" cy="{:.1f}" r="2.6"><title>{:.4g} at step {}</title></circle>)",
        x.pixel(point.x), y.pixel(point.y), point.y, point.x);
  }
  return fmt::format(R"(<g class="c{}"><polyline class="curve" points="{}"/>{}</g>)", colour, line,
                     dots);
}

}  // namespace

std::string line_chart(const std::string& title, std::vector<Series> series,
                       const std::vector<Span>& stages) {
  std::erase_if(series, [](const Series& one) { return one.points.empty(); });
  if (series.empty()) return "";
  const double steps = std::max(1.0, stages.back().to);
  const Axis x{0, steps, std::max(1.0, round_tick(steps)), kPlotLeft, kPlotRight};
  const Axis y = value_axis(series);
  std::string legend;
  std::string drawing = draw_stages(stages, x) + draw_axes(x, y);
  for (size_t i = 0; i < series.size(); ++i) {
    if (!series[i].label.empty()) {
      legend +=
          fmt::format(R"(<span class="c{}">&#9679; {}</span>)", i, escape_html(series[i].label));
    }
    drawing += draw_series(series[i], i, x, y);
  }
  return fmt::format(
      R"(<figure><figcaption>{0}{1}</figcaption><svg viewBox="0 0 440 250" role="img" aria-label="{0}">{2}</svg></figure>)"
      "\n",
      escape_html(title), legend, drawing);
}

}  // namespace shflbw
