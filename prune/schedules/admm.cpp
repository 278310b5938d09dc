#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/prune/saved_state.h>
#include <shflbw/prune/schedules/methods.h>
#include <shflbw/prune/schedules/phases.h>

namespace shflbw::prune {
namespace {

constexpr const char* kRoundKey = "round";
constexpr const char* kResidualKey = "residual";
constexpr const char* kProjectionPrefix = "z.";
constexpr const char* kDualPrefix = "u.";
constexpr const char* kSensitivityPrefix = "sensitivity.";

double rho_in(const AdmmConfig& config, int64_t round) {
  return config.rho * std::pow(config.rho_growth, static_cast<double>(round));
}

double squared_norm(const Tensor& tensor) {
  return dot(tensor, tensor).value().item();
}

/// Each entry's weight in the norm that gradient scores stand for: its squared sensitivity, scaled
/// to a mean of 1 in the layer so that rho keeps its meaning.
Tensor norm_weights_of(const Tensor& sensitivity, const Tensor& weight) {
  const Tensor squares = Tensor::zeros_like(sensitivity);
  const double mean = squared_norm(sensitivity) / static_cast<double>(sensitivity.size());
  add_product(squares, sensitivity, sensitivity, static_cast<float>(1 / mean));
  return squares.reshape(weight.shape()).to(weight.device());
}

/// Trains on loss + rho / 2 * |W - Z + U|^2. After each round Z becomes the projection of W + U on
/// the pattern, and U grows by W - Z. The penalty and the projection use the same norm.
class Admm final : public PruningSchedule {
 public:
  Admm(const AdmmConfig& config, std::unique_ptr<Pruner> pruner)
      : PruningSchedule(std::move(pruner)),
        config_(config),
        phases_(steps(), config.interval, config.rounds) {}

  void begin() override {
    pruner().begin();
    for (Target* layer : layers()) {
      layer->release();
      projections_.push_back(layer->weight->value().clone());
      duals_.push_back(Tensor::zeros_like(layer->weight->value()));
    }
    sensitivities_ = pruner().sensitivities(layers());
    derive_norm_weights();
    project();
  }

  void before_update(int64_t /*step*/) override {
    const auto rho = static_cast<float>(rho_in(config_, round_));
    for (size_t i = 0; i < layers().size(); ++i) {
      const Variable& weight = layers()[i]->weight->variable();
      // A layer that the loss did not reach has no gradient, and the optimizer passes over it.
      if (!weight.grad().defined()) continue;
      const Tensor pull = add(weight.value(), projections_[i], 1, -1).value();
      add_scaled(pull, duals_[i]);
      if (norm_weights_[i].defined()) {
        add_product(weight.grad(), pull, norm_weights_[i], rho);
      } else {
        add_scaled(weight.grad(), pull, rho);
      }
    }
  }

  bool cuts_after(int64_t step) const override { return phases_.ends_with(step); }

  void after_update(int64_t step) override {
    if (!cuts_after(step)) return;
    for (size_t i = 0; i < layers().size(); ++i) {
      add_scaled(duals_[i], layers()[i]->weight->value());
      projections_[i].copy_from(duals_[i]);
    }
    renew_sensitivities();
    project();
    for (size_t i = 0; i < layers().size(); ++i) {
      add_scaled(duals_[i], projections_[i], -1);
      // U is the multiplier divided by rho, and the multiplier must not jump when rho does.
      scale(duals_[i], static_cast<float>(1 / config_.rho_growth));
    }
    ++round_;
    pruner().note(fmt::format("ADMM round {} of {}: |W - Z| / |W| = {:.4f}", round_,
                              phases_.count(), residual_));
  }

  void finish() override {
    pruner().cut(layers(), sensitivities_);
    pruner().finish();
  }

  std::map<std::string, double> metrics() const override {
    return {{"admm_residual", residual_}, {"admm_rho", rho_in(config_, round_)}};
  }

  TensorMap state() const override {
    TensorMap state = pruner().state();
    save_count(state, kRoundKey, round_);
    state[kResidualKey] = Tensor::from(std::vector{residual_});
    for (size_t i = 0; i < layers().size(); ++i) {
      const std::string& name = layers()[i]->name;
      state[kProjectionPrefix + name] = projections_[i];
      state[kDualPrefix + name] = duals_[i];
      if (sensitivities_[i].defined()) state[kSensitivityPrefix + name] = sensitivities_[i];
    }
    return state;
  }

  void load_state(const TensorMap& state) override {
    pruner().load_state(state);
    round_ = read_count(state, kRoundKey);
    residual_ = read_tensor(state, kResidualKey, {1}).item();
    projections_ = duals_ = sensitivities_ = std::vector<Tensor>(layers().size());
    for (size_t i = 0; i < layers().size(); ++i) {
      const std::string& name = layers()[i]->name;
      const Tensor& value = layers()[i]->weight->value();
      projections_[i] =
          read_tensor(state, kProjectionPrefix + name, value.shape()).to(value.device());
      duals_[i] = read_tensor(state, kDualPrefix + name, value.shape()).to(value.device());
      if (state.contains(kSensitivityPrefix + name)) {
        sensitivities_[i] = read_tensor(state, kSensitivityPrefix + name, as_matrix(value).shape());
      }
    }
    derive_norm_weights();
  }

 private:
  const Targets& layers() const { return pruner().targets(); }

  /// Moves them a part of the way to a new, cheaper estimate. Z could not settle if they jumped.
  void renew_sensitivities() {
    constexpr int64_t kParts = 4;
    const std::vector<Tensor> fresh =
        pruner().sensitivities(layers(), ceil_div(pruner().config().calibration_batches, kParts));
    for (size_t i = 0; i < layers().size(); ++i) {
      if (!fresh[i].defined()) continue;
      sensitivities_[i] = add(sensitivities_[i], fresh[i], 1 - 1.F / kParts, 1.F / kParts).value();
    }
    derive_norm_weights();
  }

  void derive_norm_weights() {
    norm_weights_.assign(layers().size(), {});
    for (size_t i = 0; i < layers().size(); ++i) {
      if (!sensitivities_[i].defined()) continue;
      norm_weights_[i] = norm_weights_of(sensitivities_[i], layers()[i]->weight->value());
    }
  }

  /// Projects each Z on the pattern in place, from its last grouping, and measures W against it.
  void project() {
    std::vector<Mask> masks = pruner().search(layers(), projections_, sensitivities_);
    double distance = 0;
    double size = 0;
    for (size_t i = 0; i < layers().size(); ++i) {
      const Tensor& value = layers()[i]->weight->value();
      zero_pruned(projections_[i], masks[i].expand().to(value.device()));
      layers()[i]->remembered = std::move(masks[i]);
      distance += squared_norm(add(value, projections_[i], 1, -1).value());
      size += squared_norm(value);
    }
    residual_ = size > 0 ? static_cast<float>(std::sqrt(distance / size)) : 0;
  }

  AdmmConfig config_;
  Phases phases_;
  std::vector<Tensor> projections_;
  std::vector<Tensor> duals_;
  /// Both hold undefined tensors under magnitude scores.
  std::vector<Tensor> sensitivities_;
  std::vector<Tensor> norm_weights_;
  int64_t round_ = 0;
  float residual_ = 0;
};

}  // namespace

std::unique_ptr<Schedule> build(const AdmmConfig& config, std::unique_ptr<Pruner> pruner) {
  return std::make_unique<Admm>(config, std::move(pruner));
}

Lines describe(const AdmmConfig& config, const PrunePlan& /*plan*/, int64_t steps) {
  check_at_least("interval", config.interval, 0);
  check_at_least("rounds", config.rounds, 1);
  if (!(config.rho > 0)) fail_input("rho must be positive, not {:g}", config.rho);
  if (!(config.rho_growth >= 1)) {
    fail_input("rho_growth must be at least 1, not {:g}", config.rho_growth);
  }
  const Phases phases(steps, config.interval, config.rounds);
  const double last_rho = rho_in(config, phases.count() - 1);
  // Beyond this, the square of the penalty's gradient overflows in Adam and in clipping.
  constexpr double kLargestRho = 1e15;
  if (last_rho > kLargestRho) {
    fail_input("rho would reach {:g} in {} rounds; lower rho_growth", last_rho, phases.count());
  }
  return {fmt::format("{} rounds of {} steps with rho {:g}{}, then a cut to the target",
                      phases.count(), phases.window(0).length, config.rho,
                      last_rho > config.rho ? fmt::format(" to {:g}", last_rho) : "")};
}

}  // namespace shflbw::prune
