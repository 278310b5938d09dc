#include <algorithm>

#include <shflbw/core/ops/loss.h>
#include <shflbw/core/ops/pull.h>
#include <shflbw/layers/chain.h>
#include <shflbw/prune/recovery/recovery.h>
#include <shflbw/prune/recovery/settings.h>

namespace shflbw::prune {

Recovery::Recovery(Module& network, Module& dense) : network_(network), dense_(dense) {
  for (const Named<Weight>& weight : network.weights()) {
    if (weight.item->mask() != nullptr) continue;
    weight.item->set_frozen(true);
    frozen_.push_back(weight.item);
  }
}

Recovery::~Recovery() {
  for (Weight* weight : frozen_) weight->set_frozen(false);
}

Optimizer Recovery::make_optimizer() const {
  NamedVariables variables;
  for (const Named<Parameter>& parameter : network_.parameters()) {
    if (parameter.item->is_learned() && std::ranges::count(frozen_, parameter.item) == 0)
      variables.emplace_back(parameter.name, parameter.item->variable());
  }
  Optimizer optimizer(kRecoveryOptimizer, variables);
  for (const auto& [name, variable] : variables)
    optimizer.scale_steps(name, step_scales(variable.value().to(Device::kCpu)));
  return optimizer;
}

Variable Recovery::loss(const std::function<Variable(Module&)>& forward,
                        const Tensor& labels) const {
  std::vector<Tensor> targets;
  Tensor taught;
  {
    const NoGrad no_grad;
    const ChainTap keeping([&](const Variable& output) {
      targets.push_back(output.value().plain());
      return output;
    });
    taught = forward(dense_).value().plain();
  }
  size_t next = 0;
  const ChainTap pulling([&](const Variable& output) {
    const Tensor target = std::move(targets.at(next++));
    const bool has_positions = target.rank() > 2;
    return has_positions ? pulled_towards(output, target, kPullStrength) : output;
  });
  return distillation_loss(forward(network_), taught, labels,
                           recovery_temperature(taught.rank() > 2));
}

void Recovery::clear_frozen_gradients() const {
  for (const Weight* weight : frozen_) weight->variable().clear_grad();
}

}  // namespace shflbw::prune
