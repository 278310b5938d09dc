// summary.json and the closing table.

#include <algorithm>

#include <fmt/core.h>

#include <shflbw/core/text/format.h>
#include <shflbw/core/text/table.h>
#include <shflbw/tasks/speed/scatter.h>
#include <shflbw/train/report/results.h>

namespace shflbw {
namespace {

template <class Field>
Json scores_json(const SplitScores& scores, Field Scores::* field) {
  const auto pick = [&](const std::optional<Scores>& one) {
    return one ? Json((*one).*field) : Json();
  };
  return Json::object({{"dense", pick(scores.dense)},
                       {"masked", pick(scores.masked)},
                       {"sparse", pick(scores.sparse)}});
}

Json speedup_json(const std::optional<ModelSpeed>& speed) {
  if (!speed) return Json::object({{"layers", Json()}, {"model", Json()}});
  return Json::object({{"layers", speed->pruned_layers.speedup()},
                       {"model", speed->whole_model.speedup()},
                       {"workload", speed->workload},
                       {"dense_ms", speed->whole_model.dense_ms},
                       {"sparse_ms", speed->whole_model.sparse_ms},
                       {"scattered", speed->is_scattered()}});
}

Json int8_json(const std::optional<Int8Results>& int8) {
  if (!int8) return {};
  return scores_json(int8->scores, &Scores::value).set("speedup", speedup_json(int8->speed));
}

Json layer_json(const LayerResult& layer) {
  Json json = Json::object({{"name", layer.name},
                            {"shape", layer.shape},
                            {"sparsity", layer.mask ? layer.mask->sparsity() : 0.0}});
  if (layer.mask) {
    json.set("pattern", to_string(layer.mask->pattern)).set("vector", layer.mask->vector);
    json.set("kept_magnitude", layer.kept_magnitude);
  }
  if (layer.speed)
    json.set("kernel", layer.speed->kernel).set("speedup", layer.speed->time.speedup());
  return json;
}

std::string score_cell(const std::optional<Scores>& scores) {
  return scores ? fmt::format("{:.2f}", scores->value) : "-";
}

Table::Row score_row(const RunResults& results, const std::string& split,
                     const SplitScores& scores) {
  Table::Row row = {fmt::format("{} ({})", metric_title(results.metric),
                                results.has_answers ? split : "agreement with dense"),
                    score_cell(scores.dense), score_cell(scores.sparse)};
  if (scores.dense && scores.sparse) {
    row.push_back(fmt::format("{:+.2f}", scores.sparse->value - scores.dense->value));
  }
  return row;
}

Table::Row timing_row(const std::string& name, const Timing& time) {
  return {name, fmt::format("{:.2f} ms", time.dense_ms), fmt::format("{:.2f} ms", time.sparse_ms),
          format_speedup(time.speedup())};
}

std::string sparsity_note(const RunResults& results) {
  const auto pruned = std::ranges::count_if(
      results.layers, [](const LayerResult& layer) { return layer.mask != nullptr; });
  return fmt::format("Sparsity: {} counted{} in {} of {} layers; {} of all parameters.",
                     format_percent(results.sparsity),
                     results.asked_sparsity
                         ? fmt::format(" ({} asked)", format_percent(*results.asked_sparsity))
                         : "",
                     pruned, results.layers.size(), format_percent(results.model_sparsity));
}

std::string dense_layers_note(const RunResults& results) {
  constexpr int kMostNamed = 6;
  std::string names;
  int count = 0;
  for (const LayerResult& layer : results.layers) {
    if (!layer.mask && ++count <= kMostNamed) names += (count > 1 ? ", " : "") + layer.name;
  }
  if (count > kMostNamed) names += fmt::format(" and {} more", count - kMostNamed);
  return fmt::format("Left dense: {}.", count > 0 ? names : "only biases and norms");
}

}  // namespace

std::string metric_title(const std::string& metric) {
  return metric == "top1" ? "top-1" : "BLEU";
}

Json summary_json(const RunResults& results) {
  Json layers = Json::list();
  for (const LayerResult& layer : results.layers) layers.push(layer_json(layer));
  return scores_json(results.scores, &Scores::value)
      .set("metric", results.metric)
      .set("split", results.split.empty() ? Json() : Json(results.split))
      .set("validation", scores_json(results.validation, &Scores::value))
      .set("sparsity", results.sparsity)
      .set("asked_sparsity", results.asked_sparsity)
      .set("multiply_add_sparsity", results.multiply_add_sparsity)
      .set("model_sparsity", results.model_sparsity)
      .set("speedup", speedup_json(results.speed))
      .set("int8", int8_json(results.int8))
      .set("runs_masked", results.runs_masked())
      .set("parameters", results.parameters)
      .set("bytes", Json::object({{"dense", results.dense_bytes}, {"model", results.model_bytes}}))
      .set("steps", results.steps)
      .set("training_seconds", results.training_seconds)
      .set("device", to_string(results.device))
      .set("threads", results.threads)
      .set("ranks", results.ranks)
      .set("details", scores_json(results.scores, &Scores::details))
      .set("layers", layers);
}

Json budget_json(const BudgetResults& results) {
  Json trials = Json::list();
  for (const prune::Trial& trial : results.trials)
    trials.push(to_json(trial).set("allowed", results.budget.allows(trial)));
  return Json::object({{"max_drop", results.budget.max_drop},
                       {"dense", results.budget.dense_score},
                       {"trials", trials},
                       {"chosen", results.choice()}});
}

Headline headline_of(const RunResults& results) {
  Headline headline{.rows = {{"", "dense", "sparse", "change"}}};
  auto& [rows, notes] = headline;
  if (!results.split.empty()) rows.push_back(score_row(results, results.split, results.scores));
  if (results.split == "test" && (results.validation.dense || results.validation.sparse)) {
    rows.push_back(score_row(results, "validation", results.validation));
  }
  if (results.int8 && !results.split.empty()) {
    rows.push_back(score_row(results, results.split, results.int8->scores));
    rows.back().front() += " in int8";
  }
  const double size =
      static_cast<double>(results.model_bytes) / static_cast<double>(results.dense_bytes);
  rows.push_back({"size", format_bytes(results.dense_bytes), format_bytes(results.model_bytes),
                  fmt::format("{:+.0f}%", 100 * (size - 1))});
  if (!results.is_pruned()) {
    for (Table::Row& row : rows) row.resize(2);
    notes.emplace_back("Nothing is pruned.");
    return headline;
  }
  notes = {sparsity_note(results), dense_layers_note(results)};
  if (results.multiply_add_sparsity) {
    notes.insert(notes.begin(),
                 fmt::format("The pruned layers have lost {} of their multiply-adds.",
                             format_percent(*results.multiply_add_sparsity)));
  }
  if (results.speed) {
    rows.push_back(timing_row("pruned layers", results.speed->pruned_layers));
    rows.push_back(timing_row("whole model", results.speed->whole_model));
    if (results.int8 && results.int8->speed) {
      const bool is_on_cpu = results.device == Device::kCpu;
      rows.push_back(
          timing_row(is_on_cpu ? "whole model in int8" : "whole model in int8, on the CPU",
                     results.int8->speed->whole_model));
    }
    notes.push_back(fmt::format("Timed on {} ({}, {} thread{}).", results.speed->workload,
                                to_string(results.device), results.threads,
                                results.threads == 1 ? "" : "s"));
    if (results.speed->is_scattered())
      notes.push_back(fmt::format("The times {}.", kScatterAdvice));
  }
  if (results.runs_masked()) {
    notes.emplace_back(
        "Unstructured and 2:4 layers are accuracy baselines: they run masked, on the dense "
        "kernels.");
  }
  return headline;
}

std::string headline_text(const RunResults& results) {
  const Headline headline = headline_of(results);
  std::string text = "\n" + Table::from_rows(headline.rows).str() + "\n";
  for (const std::string& note : headline.notes) text += note + "\n";
  return text;
}

std::string closing_table(const RunResults& results) {
  return headline_text(results) + fmt::format("The model, report.html and summary.json are in {}\n",
                                              results.folder.string());
}

}  // namespace shflbw
