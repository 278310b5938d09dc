#pragma once

// What the cells of a sweep achieved, as tables and as a plot.

#include <optional>
#include <string>
#include <vector>

#include <shflbw/train/sweep/plan.h>

namespace shflbw {

/// One cell's summary.json. A figure that was not measured is empty.
struct CellOutcome {
  uint64_t seed = 0;
  std::string folder;
  std::optional<double> score;
  std::optional<double> validation;
  std::optional<double> layers_speedup;
  std::optional<double> model_speedup;
};

/// The seeds of one variant.
struct SweepRow {
  using Figure = std::optional<double> CellOutcome::*;

  SweepVariant variant;
  std::vector<CellOutcome> cells;

  std::optional<double> mean(Figure figure) const;
  /// The sample standard deviation; empty for one seed.
  std::optional<double> deviation(Figure figure) const;
};

struct SweepOutcome {
  /// As in summary.json.
  std::string metric;
  std::string split;
  /// The model that the cells started from.
  std::optional<double> start;
  std::vector<SweepRow> rows;

  /// Reads a finished cell.
  void add(const SweepCell& cell);
  /// "BLEU (test)"
  std::string score_title() const;

  /// A row for each variant, under a header.
  std::vector<std::vector<std::string>> table() const;
  std::string markdown() const;
  /// A line for each cell.
  std::string csv() const;
  Json json() const;
};

/// A whole SVG document: the score against each speed-up, with a curve for each method.
std::string tradeoff_plot(const SweepOutcome& outcome);

}  // namespace shflbw
