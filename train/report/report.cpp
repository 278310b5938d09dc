#include <sstream>

#include <fmt/core.h>

#include <shflbw/core/io/file.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/core/text/format.h>
#include <shflbw/core/text/table.h>
#include <shflbw/train/report/figures.h>
#include <shflbw/train/report/html.h>
#include <shflbw/train/report/report.h>

namespace shflbw {
namespace {

std::string html_paragraph(const std::string& text) {
  return "<p>" + escape_html(text) + "</p>\n";
}

std::string headline_section(const RunResults& results) {
  const Headline headline = headline_of(results);
  std::string html = html_paragraph(fmt::format(
      "{} parameters, trained for {} steps in {}. Data: {}.", format_count(results.parameters),
      format_count(results.steps), format_duration(results.training_seconds), results.data));
  html += "<div class=\"headline\">" + html_table(headline.rows, "lrrr") + "</div>\n";
  for (const std::string& note : headline.notes) html += html_paragraph(note);
  return html;
}

std::string curves_section(const Run& run) {
  std::vector<JsonValue> records;
  std::istringstream lines(read_file(run.folder.metrics()));
  for (std::string line; std::getline(lines, line);) {
    records.push_back(JsonValue::parse(line, run.folder.metrics().string()));
  }
  // An empty `event` takes the key from every record.
  const auto curve = [&](const std::string& event, const std::string& key, double scale = 1) {
    std::vector<Series::Point> points;
    for (const JsonValue& record : records) {
      if (record.has(key) && (event.empty() || record["event"].text() == event)) {
        points.push_back({record["step"].number(), scale * record[key].number()});
      }
    }
    return points;
  };
  std::vector<Span> stages;
  stages.reserve(run.plan.stages.size());
  for (const StagePlan& stage : run.plan.stages) {
    stages.push_back({stage.config.type, static_cast<double>(stage.first_step),
                      static_cast<double>(stage.first_step + stage.steps)});
  }
  const std::string metric = run.task.metric();
  std::string charts = line_chart(
      "Loss", {{"training", curve("train", "loss")}, {"validation", curve("validation", "loss")}},
      stages);
  charts +=
      line_chart("Validation " + metric_title(metric), {{"", curve("validation", metric)}}, stages);
  charts +=
      line_chart("Sparsity of the pruned layers, %", {{"", curve("", "sparsity", 100)}}, stages);
  charts += line_chart("ADMM residual", {{"", curve("train", "admm_residual")}}, stages);
  charts += line_chart("Learning rate", {{"", curve("train", "lr")}}, stages);
  return "<h2>Training</h2>\n<div class=\"grid\">\n" + charts + "</div>\n";
}

Table::Row layer_row(const LayerResult& layer) {
  if (!layer.mask) return {layer.name, "dense", "", "", to_string(layer.shape)};
  std::string pattern(to_string(layer.mask->pattern));
  if (has_sparse_kernel(layer.mask->pattern))
    pattern += fmt::format(", V = {}", layer.mask->vector);
  return {layer.name,
          format_percent(layer.mask->sparsity()),
          layer.speed ? format_speedup(layer.speed->time.speedup()) : "-",
          layer.kept_magnitude ? format_percent(*layer.kept_magnitude) : "-",
          to_string(layer.shape),
          pattern,
          layer.speed ? layer.speed->kernel : "-"};
}

std::string layers_section(const RunResults& results) {
  // A narrow screen shows only the first few columns.
  std::vector<Table::Row> rows = {
      {"layer", "sparsity", "speed-up", "kept |w|", "shape", "pattern", "kernel"}};
  for (const LayerResult& layer : results.layers) rows.push_back(layer_row(layer));
  return "<h2>Layers</h2>\n" +
         html_paragraph(
             "Kept |w| is the share of the dense model's weight magnitude that lies under the "
             "final mask.") +
         html_table(rows, "lrrrlll");
}

/// Pictures the layer with the most row groups, where shuffling has the most to choose from.
std::string mask_section(const RunResults& results) {
  const LayerResult* shown = nullptr;
  for (const LayerResult& layer : results.layers) {
    if (layer.mask && (!shown || layer.mask->groups() > shown->mask->groups())) shown = &layer;
  }
  if (!shown) return "";
  const char* key = shown->mask->vector > 1
                        ? " Rows of one group share a colour, and keep the same columns."
                        : "";
  return "<h2>Mask</h2>\n" +
         html_paragraph(fmt::format("The kept weights of {}.{}", shown->name, key)) +
         "<div class=\"grid\">\n" + mask_figures(*shown->mask) + "</div>\n";
}

}  // namespace

std::string html_report(const Run& run, const RunResults& results) {
  const std::string name = canonical(results.folder).filename().string();
  return html_page("Run " + name, headline_section(results) + curves_section(run) +
                                      mask_section(results) + layers_section(results) +
                                      "<details><summary>Config</summary><pre>" +
                                      escape_html(run.config.resolved_yaml) + "</pre></details>\n");
}

}  // namespace shflbw
