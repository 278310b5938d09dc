#include <algorithm>

#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/prune/reconstruction/module_subject.h>
#include <shflbw/prune/reconstruction/sampling.h>
#include <shflbw/prune/reconstruction/sensitivity.h>
#include <shflbw/prune/stop_check.h>

namespace shflbw::prune {
namespace {

/// Ends a pass through the model once the layers of interest have run.
struct LayersAreDone : std::exception {};

bool marks_padding(const Tensor& marks) {
  return marks.defined() &&
         std::ranges::any_of(marks.to_vector<int32_t>(), [](int32_t mark) { return mark < 0; });
}

/// How the first few batches use a model's weights.
struct Survey {
  struct Use {
    Weight* weight;
    Affine affine;
    int64_t positions_a_batch = 0;
    bool runs_once = true;
  };

  /// In the order in which they first run.
  std::vector<Use> uses;
  bool may_be_padded = false;

  Survey(const CutContext& context, int64_t batches) {
    // A single batch could be the short remainder of an epoch.
    constexpr int64_t kSurveyed = 3;
    std::map<const Weight*, int64_t> positions;
    for (const Named<Weight>& named : context.model.weights()) {
      named.item->set_tap([&, weight = named.item](const Affine& layer, const Tensor& /*input*/,
                                                   const Variable& sum) {
        StopCheck::poll();
        auto use = std::ranges::find(uses, weight, &Use::weight);
        if (use == uses.end()) use = uses.insert(use, {weight, layer});
        use->runs_once &= !positions.contains(weight);
        use->positions_a_batch =
            std::max(use->positions_a_batch, positions[weight] += sum.value().rows());
        return sum;
      });
    }
    const NoGrad no_grad;
    for (int64_t index = 0; index < std::min(batches, kSurveyed); ++index) {
      positions.clear();
      const CalibrationBatch batch = context.calibration_batch(index);
      may_be_padded |= batch.logits().value().rank() > 2 || marks_padding(batch.padding_marks);
    }
    for (const Named<Weight>& named : context.model.weights()) named.item->set_tap({});
  }
};

SubjectLayer described(const Weight& weight, SubjectLayer::Role role) {
  const Tensor matrix = as_matrix(weight.value());
  return {.rows = matrix.dim(0),
          .columns = matrix.dim(1),
          .role = role,
          .is_convolution = weight.convolution().has_value()};
}

}  // namespace

ModuleSubject::ModuleSubject(const CutContext& context, const PruneConfig& config,
                             const Targets& targets, const std::vector<MaskSpec>& specs,
                             Impose impose)
    : context_(context),
      impose_(std::move(impose)),
      scope_(context.model, CalibrationScope::Mode::kEvaluation),
      request_{.config = config} {
  for (const Named<Weight>& weight : context.model.weights()) weight.item->set_frozen(true);
  survey(targets, specs);
}

void ModuleSubject::survey(const Targets& targets, const std::vector<MaskSpec>& specs) {
  using Role = SubjectLayer::Role;
  const Survey seen(context_, request_.config.calibration_batches);
  request_.hides_padding = seen.may_be_padded;
  const auto place_of = [&](const Weight* weight) -> size_t {
    return std::ranges::find(parts_, weight, &Part::weight) - parts_.begin();
  };
  for (const auto& [weight, affine, positions_a_batch, runs_once] : seen.uses) {
    parts_.push_back({weight, nullptr, affine});
    SubjectLayer& layer = request_.layers.emplace_back(described(*weight, Role::kWatched));
    layer.positions_a_batch = positions_a_batch;
    layer.runs_once = runs_once;
    if (const size_t partner = place_of(affine.partner()); partner < parts_.size())
      layer.partner = partner;
  }
  for (size_t i = 0; i < targets.size(); ++i) {
    Target& target = *targets[i];
    const size_t place = place_of(target.weight);
    if (place == parts_.size()) {
      parts_.push_back({target.weight});
      request_.layers.push_back(described(*target.weight, Role::kWatched));
    }
    parts_[place].target = &target;
    // A fit would disturb the other uses of a weight, such as that as an embedding table.
    const bool fits =
        runs(place) && target.aliases.empty() && !target.weight->has_several_products();
    SubjectLayer& layer = request_.layers[place];
    layer.name = target.name;
    layer.spec = specs[i];
    layer.role = fits ? Role::kFitted : Role::kByMagnitude;
  }
}

void ModuleSubject::pack_all_but(const std::vector<size_t>& watched) {
  const NoGrad no_grad;
  if (!unpacked_) {
    // What the backward passes took would otherwise lie idle beside the recording.
    cpu::release_idle_memory();
    context_.model.pack(Kernels::kSparse);
  }
  const std::set<size_t> wanted(watched.begin(), watched.end());
  for (const size_t layer : unpacked_.value_or(std::set<size_t>())) {
    const std::optional<Affine>& affine = parts_[layer].affine;
    if (!wanted.contains(layer) && affine) affine->pack(Kernels::kSparse);
  }
  for (const size_t layer : wanted) parts_[layer].weight->unpack();
  unpacked_ = wanted;
}

void ModuleSubject::run_with_gradients(const Pass& pass) {
  if (std::exchange(unpacked_, std::nullopt)) context_.model.unpack();
  // The weights are frozen, so this is what makes a gradient flow to every layer.
  const Variable anchor = Variable::leaf(Tensor::zeros({1}));
  for (const size_t layer : pass.layers) {
    parts_[layer].weight->set_tap([&pass, &anchor, layer, calls = int64_t{0}](
                                      const Affine& affine, const Tensor& input,
                                      const Variable& sum) mutable {
      StopCheck::poll();
      LayerCall call{layer, calls++, pass.needs_inputs ? input : Tensor(),
                     affine.weight().convolution()};
      return Variable::record(
          sum.value(), {&sum, &anchor}, [&pass, call](const Tensor& grad, InputGradients& inputs) {
            StopCheck::poll();
            pass.visit({call.layer, call.number, call.input, call.convolution, grad});
            inputs.add(0, grad);
          });
    });
  }
  const CalibrationBatch batch = context_.calibration_batch(pass.batch);
  const Variable logits = batch.logits();
  dot(logits, probe_gradient(logits.value(), batch.padding_marks, pass.batch)).backward();
  scope_.clear_gradients();
  for (const size_t layer : pass.layers) parts_[layer].weight->set_tap({});
}

void ModuleSubject::run(const Pass& pass) {
  if (pass.kind == Pass::Kind::kGradients) return run_with_gradients(pass);
  pack_all_but(pass.layers);
  ChainCache& cache = caches_.try_emplace(pass.batch, context_.model).first->second;
  for (const size_t layer : pass.layers) {
    parts_[layer].weight->set_tap([&, layer, calls = int64_t{0}](const Affine& affine,
                                                                 const Tensor& input,
                                                                 const Variable& sum) mutable {
      StopCheck::poll();
      cache.stop_keeping();
      if (!pass.visit({layer, calls++, input, affine.weight().convolution(), sum.value()}))
        throw LayersAreDone();
      return sum;
    });
  }
  const NoGrad no_grad;
  const auto forward = [&] { context_.calibration_batch(pass.batch).logits(); };
  cached_bytes_ -= cache.bytes();
  try {
    if (pass.kind == Pass::Kind::kOnward) {
      cache.run(forward, kBlockInputBytes - cached_bytes_);
    } else {
      forward();
    }
  } catch (const LayersAreDone&) {  // NOLINT(bugprone-empty-catch): it only leaves the model.
  }
  cached_bytes_ += cache.bytes();
  for (const size_t layer : pass.layers) parts_[layer].weight->set_tap({});
}

void ModuleSubject::rewind() {
  caches_.clear();
  cached_bytes_ = 0;
}

LayerValues ModuleSubject::read(size_t layer) {
  const auto& [weight, target, affine] = parts_[layer];
  LayerValues values{as_matrix(weight->value().to(Device::kCpu))};
  if (const Mask* previous = target->last_mask()) values.previous = *previous;
  if (!affine) return values;
  values.has_bias = !affine->biases().empty();
  if (affine->norm() != nullptr) values.norm = affine->norm()->folded();
  return values;
}

void ModuleSubject::write(size_t layer, const LayerUpdate& update) {
  const auto& [weight, target, affine] = parts_[layer];
  const Tensor& live = weight->value();
  if (update.matrix.defined()) live.copy_from(update.matrix.reshape(live.shape()));
  if (update.bias_change.defined())
    add_scaled(affine.value().biases().front()->value(), update.bias_change.to(live.device()));
  if (update.norm.defined()) {
    const BatchNormState norm = affine.value().norm()->state();
    for (int64_t part = 0; const Tensor& own : {norm.weight.value(), norm.bias.value(),
                                                norm.running_mean, norm.running_variance}) {
      own.copy_from(update.norm.slice(part, part + 1).reshape(own.shape()));
      ++part;
    }
  }
  impose_(*target, update.mask);
  if (unpacked_) unpacked_->insert(layer);
  cpu::release_idle_memory();
}

}  // namespace shflbw::prune
