#pragma once

// What the charts share.

#include <array>
#include <string>
#include <vector>

namespace shflbw {

inline constexpr std::array kSeriesColours = {"#2f74d0", "#e07b1a", "#1f9d74", "#c8528f",
                                              "#8468d8", "#a08a1c", "#5a6575", "#d03a3a"};

/// Maps values from `low`, a multiple of `tick`, to `high` onto pixels.
struct Axis {
  double low;
  double high;
  double tick;
  double start_pixel;
  double end_pixel;

  /// The shortest axis between round values that holds the two given.
  static Axis covering(double low, double high, double start_pixel, double end_pixel);

  double pixel(double value) const {
    return start_pixel + (value - low) / (high - low) * (end_pixel - start_pixel);
  }
  std::vector<double> ticks() const;
};

/// 1, 2 or 5 times a power of ten, that cuts `extent` into five parts at most.
double round_tick(double extent);

/// `anchor` is "start", "middle" or "end".
std::string svg_text(double x, double y, const char* anchor, const std::string& text);

/// A labelled rule across the plot at each tick of `y`.
std::string draw_rules(const Axis& x, const Axis& y);

}  // namespace shflbw
