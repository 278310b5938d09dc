#include <algorithm>

#include <shflbw/core/check.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/prune/patches.h>
#include <shflbw/prune/plan.h>
#include <shflbw/prune/reconstruction/folding.h>
#include <shflbw/prune/reconstruction/sampling.h>
#include <shflbw/python/engine.h>

namespace shflbw::python {
namespace {

using Globs = std::vector<std::string>;

/// `include` and `exclude` as layer rules, of which the last to match wins.
PrunePlan plan_with_globs(const std::vector<PrunableLayer>& layers, double sparsity, int64_t vector,
                          const Globs& include, const Globs& exclude, uint64_t seed) {
  PruneConfig config{.vector = vector, .sparsity = include.empty() ? sparsity : 0, .seed = seed};
  for (const std::string& glob : include) config.layers.push_back({glob, sparsity});
  for (const std::string& glob : exclude) config.layers.push_back({glob, 0.0});
  return make_plan(layers, config);
}

void bind_plan(nb::module_& module) {
  nb::class_<PrunableLayer>(module, "PrunableLayer")
      .def("__init__",
           [](PrunableLayer* layer, std::string name, Globs aliases, Shape shape, bool by_default) {
             new (layer)
                 PrunableLayer{std::move(name), std::move(aliases), std::move(shape), by_default};
           })
      .def("matches", &PrunableLayer::matches);
  nb::class_<PlannedLayer, PrunableLayer>(module, "PlannedLayer")
      .def_prop_ro("is_pruned", &PlannedLayer::is_pruned);
  module.def("make_plan", plan_with_globs);
  module.def("check_matches", check_matches);
}

void bind_sampling(nb::module_& module) {
  using Layers = std::vector<std::tuple<int64_t, int64_t, int64_t>>;
  module.def("choose_samples", [](const Layers& sizes, int64_t batches) {
    std::vector<prune::SampledLayer> layers;
    for (const auto& [rows, columns, positions] : sizes)
      layers.push_back({rows, columns, positions});
    std::vector<std::pair<int64_t, double>> samples;
    for (const prune::Sample& sample : prune::choose_samples(layers, batches))
      samples.emplace_back(sample.batches, sample.share);
    return samples;
  });
  module.def("sample_positions", [](int64_t count, double share, int64_t batch, int64_t call) {
    return Tensor::from(prune::sample_positions(count, share, batch, call));
  });
  module.def(
      "probe_gradient",
      [](const Array& logits, uint64_t seed) {
        return prune::probe_gradient(borrow(logits), {}, seed).values;
      },
      WithoutGil());
}

void add_patches(LayerStatistics& statistics, const Array& input, const Window& window,
                 const Array& positions, const std::optional<Array>& drift) {
  const prune::Patches patches(borrow(input), geometry_of(window));
  const std::vector<int64_t> places = borrow(positions).to_vector<int64_t>();
  const int64_t count = patches.count();
  require(std::ranges::all_of(places, [&](int64_t place) { return place >= 0 && place < count; }),
          "a position lies outside the input's {}", count);
  statistics.add(patches.at(places), borrow(drift));
}

void bind_statistics(nb::module_& module) {
  nb::class_<LayerStatistics>(module, "Statistics")
      .def(nb::init<int64_t, int64_t>())
      .def_ro("count", &LayerStatistics::count)
      .def("add", add_patches, nb::arg("input"), nb::arg("window").none(), nb::arg("positions"),
           nb::arg("drift").none(), WithoutGil())
      .def("forget_drift",
           [](const LayerStatistics& statistics) {
             fill(statistics.drift_sum, 0);
             fill(statistics.drift_cross, 0);
           })
      .def("weigh", [](LayerStatistics& statistics, std::vector<double> squared_gradients) {
        const std::vector<double> importance =
            prune::importance_from(std::move(squared_gradients), 1);
        statistics.importance.assign(importance.begin(), importance.end());
      });
}

Mask cut_by_magnitude(const Array& weight, const PlannedLayer& layer, const Mask* previous) {
  return search_mask(magnitude_scores(borrow(weight)), layer.spec, previous);
}

std::tuple<Mask, Tensor, Tensor> fit(const Array& weight, const LayerStatistics& statistics,
                                     const PlannedLayer& layer, const Mask* previous,
                                     bool has_bias) {
  Reconstruction fitted = reconstruct(borrow(weight), statistics, layer.spec,
                                      {.has_bias = has_bias, .previous = previous});
  return {std::move(fitted.mask), fitted.weight, fitted.bias_change};
}

std::pair<Mask, std::vector<Tensor>> fit_with_norm(const Array& weight,
                                                   const LayerStatistics& statistics,
                                                   const PlannedLayer& layer, const Mask* previous,
                                                   const Array& scale, const Array& shift,
                                                   float epsilon) {
  const ChannelAffine norm{borrow(scale), borrow(shift)};
  const Reconstruction fitted = reconstruct(prune::folded_weight(borrow(weight), norm.scale),
                                            statistics, layer.spec, {.previous = previous});
  const auto [matrix, gains, shifts, means, variances] =
      prune::unfold_through_norm(borrow(weight), norm, epsilon, fitted, statistics);
  return {fitted.mask, {matrix, gains, shifts, means, variances}};
}

}  // namespace

void bind_pruning(nb::module_& module) {
  bind_plan(module);
  bind_sampling(module);
  bind_statistics(module);
  const nb::arg weight("weight");
  const nb::arg statistics("statistics");
  const nb::arg layer("layer");
  const auto previous = nb::arg("previous").none();
  module.def("cut_by_magnitude", cut_by_magnitude, weight, layer, previous, WithoutGil());
  module.def("fit", fit, weight, statistics, layer, previous, nb::arg("has_bias"), WithoutGil());
  module.def("fit_with_norm", fit_with_norm, weight, statistics, layer, previous, nb::arg("scale"),
             nb::arg("shift"), nb::arg("epsilon"), WithoutGil());
}

}  // namespace shflbw::python
