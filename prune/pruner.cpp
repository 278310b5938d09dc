#include <algorithm>
#include <cmath>
#include <map>

#include <shflbw/core/check.h>
#include <shflbw/prune/allocation.h>
#include <shflbw/prune/calibration.h>
#include <shflbw/prune/parallel.h>
#include <shflbw/prune/pruner.h>
#include <shflbw/prune/reconstruction/module_subject.h>
#include <shflbw/prune/reconstruction/sampling.h>
#include <shflbw/prune/saved_state.h>
#include <shflbw/prune/search/selection.h>

namespace shflbw::prune {
namespace {

constexpr const char* kRememberedPrefix = "last_mask.";
constexpr const char* kAllocatedPrefix = "allocated_entries.";
/// A refit that needs more memory than this goes over the calibration batches several times.
constexpr int64_t kMostGramBytes = int64_t{1} << 29;

int64_t gram_bytes(const PlannedLayer& layer) {
  const int64_t columns = element_count(layer.shape) / layer.shape.front();
  return columns * columns * size_of(DType::kF32);
}

/// The rank that searches and refits each layer.
std::vector<int> layer_owners(const Targets& layers, const Ranks& ranks) {
  std::vector<int64_t> sizes(layers.size());
  std::ranges::transform(layers, sizes.begin(),
                         [](const Target* layer) { return element_count(layer->shape); });
  return assign_jobs(sizes, ranks.size());
}

double counted_sparsity(const Targets& layers) {
  int64_t total = 0;
  int64_t pruned = 0;
  for (const Target* layer : layers) {
    const int64_t size = layer->weight->value().size();
    total += size;
    if (const Mask* mask = layer->weight->mask()) pruned += size - mask->kept_count();
  }
  return total == 0 ? 0 : static_cast<double>(pruned) / static_cast<double>(total);
}

double asked_sparsity(const Targets& layers) {
  double total = 0;
  double pruned = 0;
  for (const Target* layer : layers) {
    const auto size = static_cast<double>(element_count(layer->shape));
    total += size;
    pruned += size * layer->spec.sparsity;
  }
  return total == 0 ? 0 : pruned / total;
}

Tensor scores_of(const Target& layer, const Tensor& value, const Tensor& sensitivity) {
  Tensor scores = magnitude_scores(value);
  const std::span entries(scores.data(), scores.size());
  if (sensitivity.defined()) {
    std::ranges::transform(entries, std::span(sensitivity.data(), sensitivity.size()),
                           entries.begin(), std::multiplies<>());
  }
  if (!std::ranges::all_of(entries, [](float score) { return std::isfinite(score); })) {
    fail_input("cannot prune '{}': its values or gradients hold NaN or infinity", layer.name);
  }
  return scores;
}

std::vector<Tensor> scores_of(const Targets& layers, const std::vector<Tensor>& values,
                              const std::vector<Tensor>& sensitivities) {
  std::vector<Tensor> scores(layers.size());
  for (size_t i = 0; i < layers.size(); ++i) {
    scores[i] = scores_of(*layers[i], values[i], sensitivities[i]);
  }
  return scores;
}

void set_kept_count(PlannedLayer& layer, int64_t kept) {
  const int64_t size = element_count(layer.shape);
  layer.spec.sparsity = static_cast<double>(size - kept) / static_cast<double>(size);
}

bool regrows_any(const Mask& before, const Mask& after) {
  const auto old_keep = before.expand().to_vector<uint8_t>();
  return !std::ranges::equal(old_keep, after.expand().to_vector<uint8_t>(), std::greater_equal<>());
}

std::string layer_count(size_t count) {
  return fmt::format("{} layer{}", count, count == 1 ? "" : "s");
}

std::vector<MaskSpec> planned_specs(const Targets& layers) {
  std::vector<MaskSpec> specs(layers.size());
  std::ranges::transform(layers, specs.begin(), &Target::spec);
  return specs;
}

/// Lets the compute allocation decide the sparsity of the layers that share it.
void allocate_in(CutRequest& request, const ModuleSubject& subject,
                 const std::map<const Weight*, double>& multiply_adds) {
  for (size_t i = 0; i < request.layers.size(); ++i) {
    const Target* target = subject.target(i);
    if (target == nullptr || !target->shares_threshold) continue;
    request.layers[i].is_allocated = true;
    request.layers[i].multiply_adds = multiply_adds.at(target->weight);
  }
}

std::map<const Weight*, double> workload_of(const CutContext& context, const Targets& layers) {
  const std::vector<double> counts = count_multiply_adds(context.model, weights_of(layers), [&] {
    if (context.run_workload) {
      context.run_workload();
    } else {
      context.calibration_batch(0).logits();
    }
  });
  std::map<const Weight*, double> multiply_adds;
  for (size_t i = 0; i < layers.size(); ++i) multiply_adds[layers[i]->weight] = counts[i];
  return multiply_adds;
}

/// The entries that `min_density` guarantees, in whole vectors or blocks, but no more than the
/// layer would keep under uniform sparsity.
int64_t floor_of(int64_t size, const MaskSpec& spec, double min_density) {
  const int64_t unit = spec.group_rows() * (spec.pattern == Pattern::kBlock ? spec.vector : 1);
  const auto wanted = static_cast<int64_t>(std::ceil(min_density * static_cast<double>(size)));
  return std::max<int64_t>(1, std::min(round_up(wanted, unit), kept_budget(size, spec.sparsity)));
}

}  // namespace

Pruner::Pruner(PruneConfig config, CutContext context, Ranks& ranks, Optimizer* optimizer)
    : config_(std::move(config)),
      context_(std::move(context)),
      optimizer_(optimizer),
      ranks_(&ranks),
      plan_(make_plan(context_.model, config_)) {
  const bool reconstructs = config_.method == PruneMethod::kReconstruct;
  if (reconstructs) config_.refit = false;
  require(context_.calibration_loss || (config_.score == Score::kMagnitude && !config_.refit),
          "gradient scores and the refit need calibration batches");
  require(
      context_.calibration_batch || (!reconstructs && config_.allocation != Allocation::kCompute),
      "reconstruction and the compute allocation need ScheduleContext::calibration_batch");
  const std::vector<Named<Weight>> weights = context_.model.weights();
  for (size_t i = 0; i < plan_.size(); ++i) {
    if (plan_[i].is_pruned()) owned_targets_.push_back({plan_[i], weights[i].item});
  }
  for (Target& target : owned_targets_) targets_.push_back(&target);
}

void Pruner::note(const std::string& message) const {
  if (context_.note) context_.note(message);
}

void Pruner::lift_unplanned_masks() const {
  const std::vector<Named<Weight>> weights = context_.model.weights();
  for (size_t i = 0; i < plan_.size(); ++i) {
    if (!plan_[i].is_pruned()) weights[i].item->clear_mask();
  }
  const auto baseline = std::ranges::find_if(
      targets_, [](const Target* target) { return !has_sparse_kernel(target->spec.pattern); });
  if (baseline != targets_.end()) {
    note(fmt::format("{} is an accuracy baseline: it runs masked on the dense kernels, no faster",
                     to_string((*baseline)->spec.pattern)));
  }
}

void Pruner::begin() {
  lift_unplanned_masks();
  const Targets pool = allocated_by_compute();
  if (!pool.empty()) calibrate(pool, planned_specs(pool), Steps::kAllocate);
}

void Pruner::cut_once() {
  if (config_.method == PruneMethod::kReconstruct && !allocated_by_compute().empty()) {
    lift_unplanned_masks();
    calibrate(targets_, planned_specs(targets_), Steps::kBoth);
    note_cut(targets_, 1);
  } else {
    begin();
    cut(targets_);
  }
  finish();
}

void Pruner::calibrate(const Targets& layers, const std::vector<MaskSpec>& specs,
                       Steps steps) const {
  const bool allocates = steps != Steps::kReconstruct;
  const bool cuts = steps != Steps::kAllocate;
  const int64_t batches = config_.calibration_batches;
  std::map<const Weight*, double> multiply_adds;
  if (allocates) {
    if (context_.prices == nullptr || context_.prices->layers.empty())
      note("measuring what sparsity costs in " + layer_count(allocated_by_compute().size()));
    if (!has_room_to_allocate(config_))
      note("min_density leaves no room to spread the sparsity, so every layer gets the same");
    multiply_adds = workload_of(context_, layers);
  }
  if (cuts) {
    note(fmt::format("reconstructing {} from {} batch{}", layer_count(layers.size()), batches,
                     batches == 1 ? "" : "es"));
  }
  ModuleSubject subject(context_, config_, layers, specs,
                        [this](Target& layer, Mask mask) { impose(layer, std::move(mask)); });
  CutRequest request = subject.request();
  request.ranks = ranks_;
  request.prices = context_.prices;
  request.progress = now_and_then([this](const CutProgress& progress) { note(progress.text()); });
  if (allocates) allocate_in(request, subject, multiply_adds);
  const std::vector<LayerOutcome> outcomes =
      cuts ? cut_layers(subject, request) : allocate_layers(subject, request);

  for (size_t i = 0; i < outcomes.size(); ++i) {
    Target* target = subject.target(i);
    if (target == nullptr) continue;
    if (request.layers[i].is_allocated)
      set_kept_count(*target, kept_budget(element_count(target->shape), outcomes[i].sparsity));
    if (!cuts || outcomes[i].positions > 0) continue;
    const bool is_shared =
        subject.runs(i) && request.layers[i].role == SubjectLayer::Role::kByMagnitude;
    note(fmt::format(
        "'{}' is cut by magnitude, since {}", target->name,
        is_shared ? "it has several uses" : "the calibration batches do not use its products"));
  }
}

Targets Pruner::allocated_by_compute() const {
  Targets pool;
  if (config_.allocation != Allocation::kCompute) return pool;
  std::ranges::copy_if(targets_, std::back_inserter(pool), &Target::shares_threshold);
  return pool;
}

void Pruner::finish() const {
  if (targets_.empty()) return;
  if (sparsity() == 0) {
    fail_input("nothing was pruned: no layer is larger than one vector or block; lower the vector");
  }
  // Reconstruction has set them already.
  if (config_.method != PruneMethod::kReconstruct) {
    refresh_statistics(context_, config_.calibration_batches);
  }
}

double Pruner::sparsity() const {
  return counted_sparsity(targets_);
}

double Pruner::planned_sparsity() const {
  return asked_sparsity(targets_);
}

std::vector<Tensor> Pruner::sensitivities(const Targets& layers) const {
  return sensitivities(layers, config_.calibration_batches);
}

std::vector<Tensor> Pruner::sensitivities(const Targets& layers, int64_t batches) const {
  if (config_.score == Score::kMagnitude || layers.empty()) {
    return std::vector<Tensor>(layers.size());
  }
  return gradient_sizes(context_, batches, weights_of(layers), ranks());
}

std::vector<MaskSpec> Pruner::specs_for(const Targets& layers, const std::vector<Tensor>& scores,
                                        double share) const {
  const auto is_pooled = [&](size_t i) {
    return config_.allocation == Allocation::kGlobal && layers[i]->shares_threshold;
  };
  std::vector<MaskSpec> specs;
  std::vector<PooledLayer> pool;
  int64_t pooled_size = 0;
  for (size_t i = 0; i < layers.size(); ++i) {
    specs.push_back(layers[i]->spec);
    specs[i].final_sparsity = share < 1 ? specs[i].sparsity : 0;
    specs[i].sparsity *= share;
    if (!is_pooled(i)) continue;
    pool.push_back({scores[i], floor_of(scores[i].size(), specs[i], config_.min_density)});
    pooled_size += scores[i].size();
  }

  const std::vector<LayerShare> shares =
      share_by_threshold(pool, kept_budget(pooled_size, config_.sparsity * share));
  auto granted = shares.begin();
  for (size_t i = 0; i < layers.size(); ++i) {
    if (!is_pooled(i)) continue;
    const auto [kept, held_by_floor] = *granted++;
    const int64_t size = scores[i].size();
    specs[i].sparsity = static_cast<double>(size - kept) / static_cast<double>(size);
    if (held_by_floor) {
      note(fmt::format(
          "the global threshold would prune more of '{}'; min_density holds it at {:.1f}% sparsity",
          layers[i]->name, 100 * specs[i].sparsity));
    }
  }
  return specs;
}

std::vector<Mask> Pruner::search(const Targets& layers, const std::vector<Tensor>& values,
                                 const std::vector<Tensor>& sensitivities, double share) const {
  const std::vector<Tensor> scores = scores_of(layers, values, sensitivities);
  const std::vector<MaskSpec> specs = specs_for(layers, scores, share);
  std::vector<Mask> masks(layers.size());
  const std::vector<int> owners = layer_owners(layers, ranks());
  std::vector<size_t> own;
  for (size_t i = 0; i < layers.size(); ++i) {
    if (owners[i] == ranks().rank()) own.push_back(i);
  }
  run_jobs(std::ssize(own), [&](int64_t job) {
    const size_t i = own[job];
    masks[i] = search_mask(scores[i], specs[i], layers[i]->last_mask());
  });
  for (size_t i = 0; i < layers.size(); ++i)
    broadcast_mask(masks[i], *layers[i], owners[i], ranks());
  return masks;
}

void Pruner::refit(const Targets& layers, const std::vector<Mask>& masks) const {
  // No weight changes until all inputs are seen, so the number of passes has no effect.
  std::vector<Tensor> fitted;
  const std::vector<Weight*> weights = weights_of(layers);
  const std::vector<int> owners = layer_owners(layers, ranks());
  for (size_t first = 0, end = 0; first < layers.size(); first = end) {
    int64_t bytes = gram_bytes(*layers[end++]);
    while (end < layers.size() && (bytes += gram_bytes(*layers[end])) <= kMostGramBytes) ++end;
    const std::vector<LayerStatistics> statistics =
        input_statistics(context_, config_.calibration_batches,
                         std::span(weights).subspan(first, end - first), ranks());
    for (size_t i = first; i < end; ++i) {
      const Tensor value = weights[i]->value().to(Device::kCpu);
      // A tied weight is also read as an embedding table, which the fit would disturb.
      const bool fits = layers[i]->aliases.empty() && statistics[i - first].positions() > 0;
      fitted.push_back(
          fits && owners[i] == ranks().rank()
              ? shflbw::refit(value, statistics[i - first], masks[i], config_.refit_damping)
              : value.clone());
    }
  }
  for (size_t i = 0; i < layers.size(); ++i) {
    ranks().broadcast(fitted[i], owners[i]);
    weights[i]->value().copy_from(fitted[i]);
  }
}

void Pruner::cut(const Targets& layers, const std::vector<Tensor>& sensitivities, double share) {
  if (layers.empty()) return;
  std::vector<Tensor> values;
  for (const Target* layer : layers) values.push_back(layer->weight->value());
  if (config_.method == PruneMethod::kReconstruct) {
    calibrate(layers, specs_for(layers, scores_of(layers, values, sensitivities), share),
              Steps::kReconstruct);
  } else {
    std::vector<Mask> masks = search(layers, values, sensitivities, share);
    if (config_.refit) refit(layers, masks);
    for (size_t i = 0; i < layers.size(); ++i) impose(*layers[i], std::move(masks[i]));
  }
  note_cut(layers, share);
}

void Pruner::note_cut(const Targets& layers, double share) const {
  note(fmt::format("pruned {}: sparsity {:.2f}% asked, {:.2f}% counted", layer_count(layers.size()),
                   100 * share * asked_sparsity(layers), 100 * counted_sparsity(layers)));
}

void Pruner::cut(const Targets& layers, double share) {
  const bool uses_scores =
      config_.method == PruneMethod::kScore || config_.allocation == Allocation::kGlobal;
  cut(layers, uses_scores ? sensitivities(layers) : std::vector<Tensor>(layers.size()), share);
}

void Pruner::impose(Target& layer, Mask mask) const {
  const Mask* before = layer.weight->mask();
  if (optimizer_ != nullptr && before != nullptr && regrows_any(*before, mask)) {
    optimizer_->regrow_pruned(layer.name, layer.weight->keep());
  }
  layer.impose(std::move(mask));
  if (optimizer_ != nullptr) optimizer_->forget_pruned(layer.name, layer.weight->keep());
}

TensorMap Pruner::state() const {
  TensorMap state;
  for (const Target* layer : allocated_by_compute()) {
    save_count(state, kAllocatedPrefix + layer->name,
               kept_budget(element_count(layer->shape), layer->spec.sparsity));
  }
  for (const Target& target : owned_targets_) {
    if (target.remembered) save_mask(state, kRememberedPrefix + target.name, *target.remembered);
  }
  return state;
}

void Pruner::load_state(const TensorMap& state) {
  for (Target* layer : allocated_by_compute()) {
    const int64_t kept = read_count(state, kAllocatedPrefix + layer->name);
    if (kept > element_count(layer->shape))
      fail_input("the saved allocation does not fit '{}'", layer->name);
    set_kept_count(*layer, kept);
  }
  for (Target& target : owned_targets_) {
    const std::string key = kRememberedPrefix + target.name;
    target.remembered.reset();
    if (has_mask(state, key)) target.remembered = read_mask(state, key, target);
  }
}

int64_t cut_bytes(const PrunePlan& plan, const PruneConfig& config) {
  int64_t weights = 0;
  int64_t grams = 0;
  int64_t largest_gram = 0;
  for (const PlannedLayer& layer : plan) {
    if (!layer.is_pruned()) continue;
    weights += element_count(layer.shape) * size_of(DType::kF32);
    grams += gram_bytes(layer);
    largest_gram = std::max(largest_gram, gram_bytes(layer));
  }
  int64_t fitting = config.refit ? std::min(grams, kMostGramBytes) : 0;
  if (config.method == PruneMethod::kReconstruct || config.allocation == Allocation::kCompute) {
    // One layer's Gram matrix, its covariance and inverse, and a factor for each thread.
    fitting = kRecordingBytes + kBlockInputBytes + (3 + thread_count()) * largest_gram;
  }
  // The scores or the refitted values, the sensitivities, and the masks at a byte an entry.
  return weights + (config.score == Score::kGradient ? weights : 0) + weights / 4 + fitting;
}

}  // namespace shflbw::prune
