#include <algorithm>
#include <cmath>

#include <fmt/core.h>

#include <shflbw/core/text/format.h>
#include <shflbw/core/text/table.h>
#include <shflbw/prune/allocation.h>
#include <shflbw/prune/reconstruction/sampler.h>
#include <shflbw/prune/recovery/budget.h>

namespace shflbw::prune {
namespace {

std::optional<size_t> deepest_allowed(const Budget& budget, std::span<const Trial> trials) {
  std::optional<size_t> deepest;
  for (size_t i = 0; i < trials.size(); ++i) {
    if (budget.allows(trials[i]) && (!deepest || trials[i].sparsity > trials[*deepest].sparsity))
      deepest = i;
  }
  return deepest;
}

std::string verdict_on(const Budget& budget, std::span<const Trial> trials) {
  if (const std::optional<size_t> chosen = budget.choice(trials)) {
    return fmt::format("The deepest cut within a drop of {:g} is {}.", budget.max_drop,
                       format_percent(trials[*chosen].sparsity));
  }
  if (deepest_allowed(budget, trials)) {
    return fmt::format("No cut within a drop of {:g} is faster, so the model stays dense.",
                       budget.max_drop);
  }
  const bool is_only_noise = std::ranges::any_of(trials, [&](const Trial& trial) {
    return budget.dense_score - trial.score <= budget.max_drop;
  });
  return fmt::format(
      "No cut is within a drop of {:g}, so the model stays dense. {}", budget.max_drop,
      is_only_noise ? "Score on more examples, since the noise alone rules some out."
                    : "Allow a larger drop, or give more examples and more steps of recovery.");
}

}  // namespace

Json to_json(const Trial& trial) {
  return Json::object({{"sparsity", trial.sparsity},
                       {"score", trial.score},
                       {"noise", trial.noise},
                       {"speedup", trial.speedup}});
}

// A changed answer moves an accuracy by one example's worth, up or down. Other means over examples,
// such as BLEU or F1, behave about alike.
double score_noise(double dense_score, double changed_share, int64_t examples) {
  const auto count = static_cast<double>(std::max<int64_t>(examples, 1));
  // A few examples may show no change at all by chance.
  const double changed = std::clamp(changed_share, 1 / count, 1.0);
  return std::abs(dense_score) * std::sqrt(changed / count);
}

double Budget::likely_loss(const Trial& trial) const {
  const double drop = dense_score - trial.score;
  return (drop < 0 ? 0 : drop) + trial.noise;  // NaN stays NaN.
}

// It halves the density until a trial fails, and then bisects its logarithm.
std::optional<double> Budget::next_sparsity(std::span<const Trial> trials) const {
  constexpr double kDeepest = 0.95;
  // Densities that are closer than this differ by a few percent in speed.
  constexpr double kFinestRatio = 1.12;
  double allowed = 0;
  std::optional<double> refused;
  for (const Trial& trial : trials) {
    if (allows(trial)) {
      allowed = std::max(allowed, trial.sparsity);
    } else {
      refused = std::min(refused.value_or(1), trial.sparsity);
    }
  }
  if (std::ssize(trials) >= kMostTrials) return std::nullopt;
  if (refused && 1 - allowed < kFinestRatio * (1 - *refused)) return std::nullopt;
  const double density = refused ? std::sqrt((1 - allowed) * (1 - *refused)) : (1 - allowed) / 2;
  const double next =
      std::clamp(std::round(100 * (1 - density)) / 100, kBreakEvenSparsity, kDeepest);
  if (next <= allowed || next >= refused.value_or(1)) return std::nullopt;
  return next;
}

std::optional<size_t> Budget::choice(std::span<const Trial> trials) const {
  const std::optional<size_t> deepest = deepest_allowed(*this, trials);
  return deepest && trials[*deepest].speedup > 1 ? deepest : std::nullopt;
}

std::string Budget::describe(const Trial& trial) const {
  return fmt::format(
      "At {} the score changes by {:+.3g} with a noise of {:.2g}, which is {} the budget",
      format_percent(trial.sparsity), trial.score - dense_score, trial.noise,
      allows(trial) ? "within" : "beyond");
}

std::string Budget::describe(std::span<const Trial> trials) const {
  std::vector<Trial> sorted(trials.begin(), trials.end());
  std::ranges::sort(sorted, {}, &Trial::sparsity);
  Table table({"cut", "score", "change", "noise", "speed-up", "within the budget"}, "lrrrrl");
  table.add({"dense", fmt::format("{:.4g}", dense_score)});
  for (const Trial& trial : sorted) {
    table.add({format_percent(trial.sparsity), fmt::format("{:.4g}", trial.score),
               fmt::format("{:+.3g}", trial.score - dense_score),
               fmt::format("{:.2g}", trial.noise), format_speedup(trial.speedup),
               allows(trial) ? "yes" : "no"});
  }
  return table.str() + verdict_on(*this, trials);
}

double seconds_for(const Effort& effort, const PrunePlan& layers) {
  // In forward passes over a batch.
  constexpr double kPricingPasses = 6;
  constexpr double kCutPasses = 9;
  constexpr double kStepPasses = 3.5;
  double solving = 0;
  for (const PlannedLayer& layer : layers) {
    const int64_t rows = layer.shape.front();
    if (layer.is_pruned())
      solving += solving_work({layer.name, rows, element_count(layer.shape) / rows, layer.spec});
  }
  // The solver makes large products on the CPU, even if the model's own are small or on a GPU.
  constexpr double kSlowestRate = 1e10;
  constexpr double kFastestRateOfAThread = 4e10;
  solving /= std::clamp(effort.batch_multiply_adds / effort.batch_seconds, kSlowestRate,
                        kFastestRateOfAThread * thread_count());
  const double pass = effort.batch_seconds * static_cast<double>(effort.calibration_batches);
  const double trial = kCutPasses * pass + solving + effort.scoring_seconds +
                       kStepPasses * effort.batch_seconds * static_cast<double>(effort.steps);
  return kPricingPasses * pass + solving + static_cast<double>(effort.cuts) * trial;
}

}  // namespace shflbw::prune
