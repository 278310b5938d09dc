#include <algorithm>
#include <cmath>

#include <fmt/core.h>

#include <shflbw/train/report/axis.h>
#include <shflbw/train/report/html.h>

namespace shflbw {

Axis Axis::covering(double low, double high, double start_pixel, double end_pixel) {
  if (high - low <= 1e-6 * std::abs(high)) {
    high = high > 0 ? 1.25 * high : 1;
    low = std::min(low, 0.0);
  }
  const double tick = round_tick(high - low);
  return {std::floor(low / tick) * tick, std::ceil(high / tick) * tick, tick, start_pixel,
          end_pixel};
}

std::vector<double> Axis::ticks() const {
  std::vector<double> values;
  const auto count = static_cast<int>((high - low) / tick + 1e-6);
  for (int i = 0; i <= count; ++i) values.push_back((std::round(low / tick) + i) * tick);
  return values;
}

double round_tick(double extent) {
  const double power = std::pow(10, std::floor(std::log10(extent / 5)));
  for (const double factor : {1, 2, 5}) {
    if (5 * factor * power >= extent) return factor * power;
  }
  return 10 * power;
}

std::string svg_text(double x, double y, const char* anchor, const std::string& text) {
  return fmt::format(R"(<text x="{:.1f}" y="{:.1f}" text-anchor="{}">{}</text>)", x, y, anchor,
                     escape_html(text));
}

std::string draw_rules(const Axis& x, const Axis& y) {
  std::string svg;
  for (const double value : y.ticks()) {
    svg += fmt::format(R"(<path class="rule" d="M{} {:.1f}H{}"/>)", x.start_pixel, y.pixel(value),
                       x.end_pixel);
    svg += svg_text(x.start_pixel - 6, y.pixel(value) + 4, "end", fmt::format("{:.4g}", value));
  }
  return svg;
}

}  // namespace shflbw
