#include <shflbw/core/loops.h>
#include <shflbw/core/ops/optimizer_steps.h>
#include <shflbw/kernels/math.h>

namespace shflbw {
namespace {

struct SgdUpdate {
  float rate;
  float weight_decay;
  float momentum;
  // The step is this mix of gradient and velocity: (0, 1), or (1, momentum) for Nesterov.
  float grad_share;
  float velocity_share;
  float* value;
  const float* grad;
  float* velocity;

  SHFLBW_HOST_DEVICE void operator()(int64_t i) const {
    const float g = grad[i] + weight_decay * value[i];
    velocity[i] = momentum * velocity[i] + g;
    value[i] -= rate * (grad_share * g + velocity_share * velocity[i]);
  }
};

struct AdamUpdate {
  float corrected_rate;
  float coupled_decay;
  float shrink;
  float mean_share;    // 1 - beta1
  float square_share;  // 1 - beta2
  float square_correction;
  float epsilon;
  float* value;
  const float* grad;
  float* mean;
  float* mean_square;

  SHFLBW_HOST_DEVICE void operator()(int64_t i) const {
    const float g = grad[i] + coupled_decay * value[i];
    mean[i] += mean_share * (g - mean[i]);
    mean_square[i] += square_share * (g * g - mean_square[i]);
    value[i] = shrink * value[i] -
               corrected_rate * mean[i] / (sqrtf(mean_square[i] * square_correction) + epsilon);
  }
};

struct AdamUpdateByEntry {
  /// Without the corrections for the number of steps.
  AdamUpdate shared;
  float log_beta1;
  float log_beta2;
  float* steps;

  SHFLBW_HOST_DEVICE void operator()(int64_t i) const {
    steps[i] += 1;
    AdamUpdate own = shared;
    own.corrected_rate /= 1 - math::exp(steps[i] * log_beta1);
    own.square_correction = 1 / (1 - math::exp(steps[i] * log_beta2));
    own(i);
  }
};

void require_same_sizes(const Tensor& value, std::initializer_list<Tensor> others) {
  for (const Tensor& other : others) {
    require(other.size() == value.size(), "optimizer state {} does not fit a parameter {}",
            other.shape(), value.shape());
  }
}

}  // namespace

void SgdStep::apply(const Tensor& value, const Tensor& grad, const Tensor& velocity) const {
  require_same_sizes(value, {grad, velocity});
  for_each_index(value.device(), value.size(),
                 SgdUpdate{rate, weight_decay, momentum, nesterov ? 1.F : 0.F,
                           nesterov ? momentum : 1.F, value.data(), grad.data(), velocity.data()});
}

void AdamStep::apply(const Tensor& value, const Tensor& grad, const Tensor& mean,
                     const Tensor& mean_square, const Tensor& entry_steps) const {
  require_same_sizes(value, {grad, mean, mean_square});
  const auto correction = [&](double beta) {
    return entry_steps.defined() ? 1 : 1 / (1 - std::pow(beta, static_cast<double>(number)));
  };
  const AdamUpdate update{static_cast<float>(rate * correction(beta1)),
                          static_cast<float>(decoupled ? 0 : weight_decay),
                          static_cast<float>(decoupled ? 1 - rate * weight_decay : 1),
                          static_cast<float>(1 - beta1),
                          static_cast<float>(1 - beta2),
                          static_cast<float>(correction(beta2)),
                          static_cast<float>(epsilon),
                          value.data(),
                          grad.data(),
                          mean.data(),
                          mean_square.data()};
  if (!entry_steps.defined()) {
    for_each_index(value.device(), value.size(), update);
    return;
  }
  require_same_sizes(value, {entry_steps});
  for_each_index(value.device(), value.size(),
                 AdamUpdateByEntry{update, static_cast<float>(std::log(beta1)),
                                   static_cast<float>(std::log(beta2)), entry_steps.data()});
}

}  // namespace shflbw
