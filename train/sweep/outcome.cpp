#include <algorithm>
#include <cmath>

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <shflbw/core/io/file.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/train/report/results.h>
#include <shflbw/train/sweep/outcome.h>

namespace shflbw {
namespace {

std::optional<double> number_at(const JsonValue& object, const char* key) {
  return object.has(key) ? std::optional(object[key].number()) : std::nullopt;
}

std::string figure_text(std::optional<double> value, const char* unit = "") {
  return value ? fmt::format("{:.2f}{}", *value, unit) : "-";
}

std::string csv_number(std::optional<double> value) {
  return value ? fmt::format("{}", *value) : "";
}

}  // namespace

std::optional<double> SweepRow::mean(Figure figure) const {
  double sum = 0;
  for (const CellOutcome& cell : cells) {
    const std::optional<double> value = cell.*figure;
    if (!value) return std::nullopt;
    sum += *value;
  }
  return sum / static_cast<double>(cells.size());
}

std::optional<double> SweepRow::deviation(Figure figure) const {
  const std::optional<double> centre = mean(figure);
  if (!centre || cells.size() < 2) return std::nullopt;
  double squares = 0;
  for (const CellOutcome& cell : cells)
    squares += std::pow((cell.*figure).value_or(0) - *centre, 2);
  return std::sqrt(squares / static_cast<double>(cells.size() - 1));
}

void SweepOutcome::add(const SweepCell& cell) {
  const std::filesystem::path path = RunFolder(cell.run.request.out).summary();
  const JsonValue summary = JsonValue::parse(read_file(path), path.string());
  metric = summary["metric"].text();
  if (summary.has("split")) split = summary["split"].text();
  const bool is_pruned = cell.variant.is_pruned();
  if (is_pruned) start = number_at(summary, "dense");

  auto row = std::ranges::find(rows, cell.variant, &SweepRow::variant);
  if (row == rows.end()) row = rows.insert(row, {cell.variant});
  const char* model = is_pruned ? "sparse" : "dense";
  row->cells.push_back({cell.seed, cell.run.request.out.filename().string(),
                        number_at(summary, model), number_at(summary["validation"], model),
                        number_at(summary["speedup"], "layers"),
                        number_at(summary["speedup"], "model")});
}

std::string SweepOutcome::score_title() const {
  return metric_title(metric) + (split.empty() ? "" : " (" + split + ")");
}

std::vector<std::vector<std::string>> SweepOutcome::table() const {
  std::vector<std::vector<std::string>> lines = {
      {"method", "sparsity", "seeds", score_title(), "std. dev.", "pruned layers", "whole model"}};
  if (start) lines.push_back({"before pruning", "0%", "1", figure_text(start), "-", "-", "-"});
  for (const SweepRow& row : rows) {
    lines.push_back({row.variant.method(), fmt::format("{:g}%", 100 * row.variant.sparsity),
                     std::to_string(row.cells.size()), figure_text(row.mean(&CellOutcome::score)),
                     figure_text(row.deviation(&CellOutcome::score)),
                     figure_text(row.mean(&CellOutcome::layers_speedup), "x"),
                     figure_text(row.mean(&CellOutcome::model_speedup), "x")});
  }
  return lines;
}

std::string SweepOutcome::markdown() const {
  std::string text;
  for (const std::vector<std::string>& line : table()) {
    const bool is_header = text.empty();
    text += fmt::format("| {} |\n", fmt::join(line, " | "));
    if (is_header) text += "|---|--:|--:|--:|--:|--:|--:|\n";
  }
  return text;
}

std::string SweepOutcome::csv() const {
  std::string text =
      "name,pattern,vector,search,sparsity,seed,metric,split,score,validation,layers_speedup,"
      "model_speedup,folder\n";
  for (const auto& [variant, cells] : rows) {
    for (const CellOutcome& cell : cells) {
      text += fmt::format("{},{},{},{},{},{},{},{},{},{},{},{},{}\n", variant.name, variant.pattern,
                          variant.vector > 0 ? std::to_string(variant.vector) : "", variant.search,
                          variant.sparsity, cell.seed, metric, split, csv_number(cell.score),
                          csv_number(cell.validation), csv_number(cell.layers_speedup),
                          csv_number(cell.model_speedup), cell.folder);
    }
  }
  return text;
}

Json SweepOutcome::json() const {
  Json list = Json::list();
  for (const SweepRow& row : rows) {
    const SweepVariant& variant = row.variant;
    Json folders = Json::list();
    for (const CellOutcome& cell : row.cells) folders.push(cell.folder);
    list.push(
        Json::object({{"name", variant.name},
                      {"pattern", variant.pattern},
                      {"vector", variant.vector > 0 ? Json(variant.vector) : Json()},
                      {"search", variant.search.empty() ? Json() : Json(variant.search)},
                      {"sparsity", variant.sparsity},
                      {"score", row.mean(&CellOutcome::score)},
                      {"deviation", row.deviation(&CellOutcome::score)},
                      {"speedup", Json::object({{"layers", row.mean(&CellOutcome::layers_speedup)},
                                                {"model", row.mean(&CellOutcome::model_speedup)}})},
                      {"folders", folders}}));
  }
  return Json::object({{"metric", metric}, {"split", split}, {"dense", start}, {"rows", list}});
}

}  // namespace shflbw
