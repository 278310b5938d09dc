#include <algorithm>

#include <shflbw/core/check.h>
#include <shflbw/core/stopwatch.h>
#include <shflbw/prune/allocation.h>
#include <shflbw/prune/reconstruction/divergence.h>
#include <shflbw/prune/reconstruction/folding.h>
#include <shflbw/prune/reconstruction/layerwise.h>
#include <shflbw/prune/reconstruction/recording.h>

namespace shflbw::prune {
namespace {

/// Logs how far a pass over the layers has come, now and then.
class LayerProgress {
 public:
  LayerProgress(const Pruner& pruner, const char* verb, size_t total)
      : pruner_(pruner), verb_(verb), total_(total) {}

  void advance() {
    constexpr double kSecondsBetweenLines = 15;
    if (++done_ == total_ || since_shown_.seconds() < kSecondsBetweenLines) return;
    pruner_.note(fmt::format("{} {} of {} layers", verb_, done_, total_));
    since_shown_ = {};
  }

 private:
  const Pruner& pruner_;
  const char* verb_;
  size_t total_;
  size_t done_ = 0;
  Stopwatch since_shown_;
};

ReconstructOptions options_for(const Pruner& pruner, const Target& target, const Affine& layer) {
  return {.damping = pruner.config().refit_damping,
          .has_bias = has_folded_bias(layer),
          .previous = target.last_mask()};
}

template <class Work>
auto naming_layer(const Target& layer, const Work& work) {
  try {
    return work();
  } catch (const InputError& error) {
    fail_input("cannot prune '{}': {}", layer.name, error.what());
  }
}

/// The first rank fits the layer, and all get its result.
void reconstruct_layer(const Pruner& pruner, Target& target, const MaskSpec& spec,
                       const Affine& layer, const LayerStatistics& statistics) {
  Ranks& ranks = pruner.ranks();
  const Tensor weight = folded_weight(layer);
  Reconstruction fitted{{}, weight, Tensor::zeros({weight.dim(0)})};
  if (ranks.is_first()) {
    fitted = naming_layer(target, [&] {
      return reconstruct(weight, statistics, spec, options_for(pruner, target, layer));
    });
  }
  broadcast_mask(fitted.mask, target, 0, ranks);
  ranks.broadcast(fitted.weight, 0);
  ranks.broadcast(fitted.bias_change, 0);
  unfold_into(layer, fitted, statistics);
  pruner.impose(target, std::move(fitted.mask));
}

void cut_by_magnitude(const Pruner& pruner, Target& target, const MaskSpec& spec,
                      const char* reason) {
  pruner.note(fmt::format("'{}' is cut by magnitude, since {}", target.name, reason));
  pruner.impose(target, naming_layer(target, [&] {
                  return search_mask(magnitude_scores(target.weight->value()), spec,
                                     target.last_mask());
                }));
}

/// A fit would disturb the other uses of a weight, such as that as an embedding table.
bool can_reconstruct(const Target& layer) {
  return layer.aliases.empty() && !layer.weight->has_several_products();
}

/// Half a layer's weighted error estimates the divergence of the predictions, if the errors at
/// different positions are independent. Where they are not, as before a pooling, they add up. This
/// is the factor that one measured divergence suggests for the layer's whole curve.
double correction(double error, double divergence) {
  // A cut that does no measurable harm says nothing about deeper ones.
  constexpr double kRounding = 1e-5;
  constexpr double kLeast = 0.25;
  return std::max((divergence + kRounding) / (error / 2 + kRounding), kLeast);
}

/// Divides layers into sets whose statistics are taken in one pass, which is possible while no
/// layer changes. Convolutions share passes as far as memory allows, since images are dear to run.
/// Other layers have one each, in which a recurrent layer is the only one to run unpacked.
std::vector<std::vector<size_t>> shared_passes(const Targets& layers,
                                               const std::vector<size_t>& order) {
  constexpr int64_t kValuesAPass = int64_t{1} << 26;
  std::vector<std::vector<size_t>> passes;
  int64_t room = 0;
  for (const size_t i : order) {
    const Weight& weight = *layers[i]->weight;
    const Shape shape = as_matrix(weight.value()).shape();
    const int64_t values = weight.convolution() ? shape[1] * (shape[0] + shape[1]) : kValuesAPass;
    if (values > room) {
      passes.emplace_back();
      room = kValuesAPass;
    }
    passes.back().push_back(i);
    room -= values;
  }
  return passes;
}

ErrorCurve corrected_curve(const Pruner& pruner, const Target& target, const Affine& layer,
                           const LayerStatistics& statistics, const DivergenceMeter& meter,
                           double lowest_density) {
  ErrorCurve curve = naming_layer(target, [&] {
    return error_curve(folded_weight(layer), statistics, target.spec, lowest_density,
                       options_for(pruner, target, layer));
  });
  const double factor =
      correction(curve.example_error, meter.with(layer, curve.example, statistics));
  for (ErrorPoint& point : curve.points) point.error *= factor;
  return curve;
}

}  // namespace

void reconstruct_layers(const Pruner& pruner, const Targets& layers,
                        const std::vector<MaskSpec>& specs) {
  const int64_t batches = pruner.config().calibration_batches;
  pruner.note(fmt::format("reconstructing {} layer{} from {} batch{}", layers.size(),
                          layers.size() == 1 ? "" : "s", batches, batches == 1 ? "" : "es"));
  Recording recording(pruner.context(), batches, weights_of(layers), pruner.ranks());
  const std::vector<size_t>& order = recording.order();
  constexpr const char* kUnused = "the calibration batches do not use its products";
  // These go first, so that the others can make up for what they lose.
  for (size_t i = 0; i < layers.size(); ++i) {
    const bool runs = std::ranges::find(order, i) != order.end();
    if (runs && can_reconstruct(*layers[i])) continue;
    cut_by_magnitude(pruner, *layers[i], specs[i], runs ? "it has several uses" : kUnused);
    if (runs) recording.layer(i).pack(Kernels::kSparse);
  }
  LayerProgress progress(pruner, "reconstructed", order.size());
  for (const size_t i : order) {
    if (can_reconstruct(*layers[i])) {
      const LayerStatistics statistics = recording.take_statistics({&i, 1}).front();
      if (statistics.count > 0) {
        reconstruct_layer(pruner, *layers[i], specs[i], recording.layer(i), statistics);
      } else {
        cut_by_magnitude(pruner, *layers[i], specs[i], kUnused);
      }
      recording.layer(i).pack(Kernels::kSparse);
    }
    progress.advance();
  }
}

std::vector<double> allocate_by_compute(const Pruner& pruner, const Targets& layers) {
  const ScheduleContext& context = pruner.context();
  const PruneConfig& config = pruner.config();
  pruner.note(fmt::format("measuring what sparsity costs in {} layer{}", layers.size(),
                          layers.size() == 1 ? "" : "s"));
  const std::vector<double> multiply_adds =
      count_multiply_adds(context.model, weights_of(layers), [&] {
        if (context.run_workload) {
          context.run_workload();
        } else {
          context.calibration_batch(0).logits();
        }
      });

  // Errors need fewer examples than a fit does.
  constexpr int64_t kFewestBatches = 8;
  constexpr double kLowestDensity = 0.005;
  const int64_t batches = std::min(config.calibration_batches,
                                   std::max(kFewestBatches, config.calibration_batches / 4));
  const double lowest = std::max(config.min_density, kLowestDensity);
  const bool has_room = 1 - config.sparsity > lowest;
  if (!has_room)
    pruner.note("min_density leaves no room to spread the sparsity, so every layer gets the same");
  Recording recording(context, batches, weights_of(layers), pruner.ranks());
  const DivergenceMeter meter(context, std::min(batches, kFewestBatches / 2));
  std::vector<size_t> order = recording.order();
  std::erase_if(order,
                [&](size_t i) { return !can_reconstruct(*layers[i]) || multiply_adds[i] == 0; });
  LayerProgress progress(pruner, "measured", order.size());
  std::vector<size_t> measured;
  std::vector<PricedLayer> priced;
  for (const std::vector<size_t>& pass : shared_passes(layers, order)) {
    const std::vector<LayerStatistics> statistics = recording.take_statistics(pass);
    for (const size_t i : pass) recording.layer(i).pack(Kernels::kSparse);
    for (size_t k = 0; k < pass.size(); ++k) {
      const size_t i = pass[k];
      if (statistics[k].count > 0 && pruner.ranks().is_first()) {
        ErrorCurve curve =
            corrected_curve(pruner, *layers[i], recording.layer(i), statistics[k], meter, lowest);
        // Whole vectors take a curve's end below the floor.
        std::erase_if(curve.points,
                      [&](const ErrorPoint& point) { return has_room && point.density < lowest; });
        measured.push_back(i);
        priced.push_back({multiply_adds[i], std::move(curve.points)});
      }
      progress.advance();
    }
  }

  std::vector<double> sparsities(layers.size(), pruner.ranks().is_first() ? config.sparsity : 0);
  const std::vector<double> densities = share_by_error(priced, 1 - config.sparsity);
  for (size_t k = 0; k < measured.size(); ++k) sparsities[measured[k]] = 1 - densities[k];
  return pruner.ranks().sum(sparsities);
}

}  // namespace shflbw::prune
