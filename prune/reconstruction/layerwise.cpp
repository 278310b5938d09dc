#include <algorithm>

#include <shflbw/prune/reconstruction/layerwise.h>
#include <shflbw/prune/reconstruction/pricing.h>
#include <shflbw/prune/search/selection.h>

namespace shflbw::prune {
namespace {

class LayerwiseCut {
 public:
  LayerwiseCut(Subject& subject, const CutRequest& request)
      : subject_(subject),
        request_(request),
        sampler_(subject, request),
        pricing_(subject, request, sampler_),
        meter_(request.progress) {
    for (const SubjectLayer& layer : request.layers)
      outcomes_.push_back({layer.spec.sparsity, layer.is_allocated});
    meter_.expect(sampler_.weighing_work() + (prices().layers.empty() ? pricing_.work() : 0));
  }

  std::vector<LayerOutcome> allocate() {
    sampler_.weigh(meter_);
    std::map<size_t, PricedLayer>& measured = prices().layers;
    if (measured.empty()) measured = pricing_.measure(meter_);
    std::vector<PricedLayer> priced;
    priced.reserve(measured.size());
    for (const auto& [layer, price] : measured) priced.push_back(price);
    const std::vector<double> densities = share_by_error(priced, 1 - request_.config.sparsity);
    for (auto density = densities.begin(); const auto& [layer, price] : measured) {
      const auto size = request_.layers.at(layer).rows * request_.layers[layer].columns;
      const int64_t pruned = size - kept_budget(size, 1 - *density++);
      outcomes_[layer] = {static_cast<double>(pruned) / static_cast<double>(size)};
    }
    return outcomes_;
  }

  std::vector<LayerOutcome> cut() {
    const std::vector<SubjectLayer>& layers = request_.layers;
    meter_.expect(sampler_.recording_work());
    for (size_t layer = 0; layer < layers.size(); ++layer) {
      meter_.expect(sampler_.statistics_work(layer, /*thinning=*/1) + solving_work(layers[layer]));
    }
    allocate();
    sampler_.record(meter_);
    meter_.begin("layers cut", std::ranges::count_if(layers, [](const SubjectLayer& layer) {
                   return layer.role != SubjectLayer::Role::kWatched;
                 }));
    // These go first, so that the others can make up for what they lose.
    for (size_t layer = 0; layer < layers.size(); ++layer) {
      if (layers[layer].role == SubjectLayer::Role::kByMagnitude) cut_by_magnitude(layer);
    }
    std::vector<size_t> siblings;
    for (size_t layer = 0; layer < layers.size(); ++layer) {
      if (!layers[layer].joins_previous) fit_together(std::exchange(siblings, {}));
      if (layers[layer].role == SubjectLayer::Role::kFitted) siblings.push_back(layer);
    }
    fit_together(siblings);
    subject_.rewind();
    return outcomes_;
  }

 private:
  Prices& prices() { return request_.prices != nullptr ? *request_.prices : own_prices_; }

  MaskSpec spec_of(size_t layer) const {
    MaskSpec spec = request_.layers[layer].spec;
    spec.sparsity = outcomes_[layer].sparsity;
    return spec;
  }

  void cut_by_magnitude(size_t layer) {
    naming_layer(request_.layers[layer], [&] {
      const LayerValues values = subject_.read(layer);
      subject_.write(layer, {search_mask(magnitude_scores(values.matrix), spec_of(layer),
                                         values.previous ? &*values.previous : nullptr)});
    });
    meter_.advance(solving_work(request_.layers[layer]));
  }

  void fit_together(const std::vector<size_t>& layers) {
    const std::vector<LayerStatistics> statistics =
        sampler_.take_statistics(layers, /*thinning=*/1, meter_);
    for (size_t k = 0; k < layers.size(); ++k) {
      if (statistics[k].positions() == 0) {
        cut_by_magnitude(layers[k]);
        continue;
      }
      naming_layer(request_.layers[layers[k]], [&] { fit(layers[k], statistics[k]); });
      meter_.advance(solving_work(request_.layers[layers[k]]));
    }
  }

  void fit(size_t layer, const LayerStatistics& statistics) {
    const MaskSpec spec = spec_of(layer);
    const Findings found = from_first_rank(*request_.ranks, [&]() -> Findings {
      const LayerValues values = subject_.read(layer);
      const Reconstruction fitted = reconstruct(folded_matrix(values), statistics, spec,
                                                options_for(values, request_.config.refit_damping));
      const auto [mask, matrix, bias_change, norm] = unfold(values, fitted, statistics);
      return {Tensor::from(mask.row_order),
              Tensor::from(mask.keep),
              matrix,
              bias_change,
              norm,
              Tensor::from(std::vector{static_cast<float>(fitted.error)})};
    });
    Mask mask{spec.pattern,
              statistics.rows(),
              statistics.columns(),
              spec.group_rows(),
              found[0].to_vector<int32_t>(),
              found[1].to_vector<uint8_t>()};
    subject_.write(layer, {std::move(mask), found[2], found[3], found[4]});
    LayerOutcome& outcome = outcomes_[layer];
    outcome.batches = sampler_.sample(layer).batches;
    outcome.positions = statistics.positions();
    outcome.error = found[5].item();
  }

  Subject& subject_;
  const CutRequest& request_;
  Sampler sampler_;
  Pricing pricing_;
  WorkMeter meter_;
  Prices own_prices_;
  std::vector<LayerOutcome> outcomes_;
};

}  // namespace

std::vector<LayerOutcome> allocate_layers(Subject& subject, const CutRequest& request) {
  return LayerwiseCut(subject, request).allocate();
}

std::vector<LayerOutcome> cut_layers(Subject& subject, const CutRequest& request) {
  return LayerwiseCut(subject, request).cut();
}

}  // namespace shflbw::prune
