#pragma once

// What the charts share.

#include <string>
#include <vector>

namespace shflbw {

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
