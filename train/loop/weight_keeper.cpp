#include <algorithm>
#include <bit>

#include <shflbw/core/check.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/train/loop/checkpoint.h>
#include <shflbw/train/loop/weight_keeper.h>

namespace shflbw {

using Keep = ValidationConfig::Keep;

WeightKeeper::WeightKeeper(const ValidationConfig& config, Module& network, int64_t epochs)
    : config_(config), network_(network), epochs_(epochs) {}

void WeightKeeper::take_copy() {
  for (const Named<Parameter>& parameter : network_.parameters()) {
    weights_[parameter.name] = parameter.item->value().clone();
  }
}

void WeightKeeper::offer(int64_t epoch, std::optional<double> quality) {
  if (config_.keep == Keep::kBest && quality && (weights_.empty() || *quality > best_quality_)) {
    best_epoch_ = epoch;
    best_quality_ = *quality;
    take_copy();
  }
  if (config_.keep != Keep::kAverage || epoch <= epochs_ - config_.average_epochs) return;
  if (weights_.empty()) {
    take_copy();
    return;
  }
  for (const Named<Parameter>& parameter : network_.parameters()) {
    add_scaled(weights_.at(parameter.name), parameter.item->value());
  }
}

std::optional<std::string> WeightKeeper::apply() const {
  const bool averages = config_.keep == Keep::kAverage;
  const int64_t count = averages ? std::min(config_.average_epochs, epochs_) : 1;
  if (weights_.empty() || (averages ? count == 1 : best_epoch_ == epochs_)) return std::nullopt;
  for (const Named<Parameter>& parameter : network_.parameters()) {
    parameter.item->value().copy_from(weights_.at(parameter.name));
    if (averages) scale(parameter.item->value(), 1.0F / static_cast<float>(count));
  }
  return averages ? fmt::format("the average of the last {} epochs", count)
                  : fmt::format("the best weights, from epoch {}", best_epoch_);
}

TensorMap WeightKeeper::state() const {
  const std::vector<int64_t> best = {best_epoch_, std::bit_cast<int64_t>(best_quality_)};
  TensorMap state = {{"best", Tensor::from(best)}};
  insert_with_prefix(state, "weights.", weights_);
  return state;
}

void WeightKeeper::load_state(const TensorMap& state) {
  const std::vector<int64_t> best = state.at("best").to_vector<int64_t>();
  best_epoch_ = best.at(0);
  best_quality_ = std::bit_cast<double>(best.at(1));
  for (const auto& [name, tensor] : tensors_under(state, "weights.")) {
    weights_[name] = tensor.to(network_.device());
  }
}

}  // namespace shflbw
