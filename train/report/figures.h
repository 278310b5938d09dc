#pragma once

// Inline SVG figures for the style sheet of html_page.

#include <string>
#include <vector>

#include <shflbw/core/sparse/mask.h>

namespace shflbw {

struct Series {
  struct Point {
    double x;
    double y;
  };

  std::string label;
  /// Ascending in x.
  std::vector<Point> points;
};

/// A named stretch of the x axis.
struct Span {
  std::string label;
  double from = 0;
  double to = 0;
};

/// Curves over steps, with `stages` marked behind them. Empty if no series has a point.
std::string line_chart(const std::string& title, std::vector<Series> series,
                       const std::vector<Span>& stages);

/// A corner of a mask, in the original row order and, if that differs, in the grouped one.
std::string mask_figures(const Mask& mask);

}  // namespace shflbw
