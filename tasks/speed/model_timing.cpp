#include <algorithm>
#include <functional>

#include <shflbw/core/backend.h>
#include <shflbw/core/stopwatch.h>
#include <shflbw/tasks/speed/model_timing.h>
#include <shflbw/tasks/speed/scatter.h>

namespace shflbw {
namespace {

/// One packed copy of a model, and its times so far.
class TimedCopy {
 public:
  TimedCopy(const Model& model, Kernels kernels, const KernelTypes& types)
      : model_(copy_model(model)) {
    pack_as(model_->network(), kernels, types);
    layers_ = model_->network().weights();
    layer_seconds_.resize(layers_.size());
  }

  void run(const Workload& workload) {
    workload.run(*model_);
    backend(model_->network().device()).synchronize();
  }

  // Timing a layer waits for the device, so the whole model is timed in a pass of its own.
  void time_whole(const Workload& workload) {
    const Stopwatch watch;
    run(workload);
    whole_seconds_.push_back(watch.seconds());
  }

  void time_layers(const Workload& workload) {
    for (size_t i = 0; i < layers_.size(); ++i) {
      layers_[i].item->set_timer(&layer_seconds_[i].emplace_back(0));
    }
    const Stopwatch watch;
    run(workload);
    double& between = between_seconds_.emplace_back(watch.seconds());
    for (const std::vector<double>& seconds : layer_seconds_) between -= seconds.back();
    for (const Named<Weight>& layer : layers_) layer.item->set_timer(nullptr);
  }

  const std::vector<Named<Weight>>& layers() const { return layers_; }
  double layer_ms(size_t layer) const { return median_ms(layer_seconds_[layer]); }
  double between_ms() const { return median_ms(between_seconds_); }
  const std::vector<double>& whole_seconds() const { return whole_seconds_; }

  /// In each round, of all masked layers together.
  std::vector<double> pruned_seconds() const {
    std::vector<double> sums(between_seconds_.size());
    for (size_t i = 0; i < layers_.size(); ++i) {
      if (layers_[i].item->mask() == nullptr) continue;
      std::ranges::transform(sums, layer_seconds_[i], sums.begin(), std::plus());
    }
    return sums;
  }

 private:
  std::unique_ptr<Model> model_;
  std::vector<Named<Weight>> layers_;
  std::vector<std::vector<double>> layer_seconds_;
  std::vector<double> between_seconds_;
  std::vector<double> whole_seconds_;
};

}  // namespace

double median(std::vector<double> values) {
  std::ranges::sort(values);
  return (values[(values.size() - 1) / 2] + values[values.size() / 2]) / 2;
}

Timing Timing::of(const std::vector<double>& dense, const std::vector<double>& sparse) {
  return {median_ms(dense), median_ms(sparse), are_scattered(dense) || are_scattered(sparse)};
}

ModelSpeed measure_speed(const Model& model, const Workload& workload, Kernels kernels,
                         double seconds, const KernelTypes& types) {
  constexpr int kFewestRounds = 3;
  TimedCopy dense(model, Kernels::kDense, {dense_storage_for(types.storage), types.f32_layers});
  TimedCopy sparse(model, kernels, types);
  // The first run builds primitives and fills the allocator's cache.
  dense.run(workload);
  sparse.run(workload);
  const Stopwatch watch;
  for (int round = 0; round < kFewestRounds || watch.seconds() < seconds; ++round) {
    dense.time_whole(workload);
    sparse.time_whole(workload);
    dense.time_layers(workload);
    sparse.time_layers(workload);
  }

  ModelSpeed speed{.workload = workload.description,
                   .between_layers = {dense.between_ms(), sparse.between_ms()},
                   .whole_model = Timing::of(dense.whole_seconds(), sparse.whole_seconds())};
  speed.pruned_layers.is_scattered =
      Timing::of(dense.pruned_seconds(), sparse.pruned_seconds()).is_scattered;
  for (size_t i = 0; i < sparse.layers().size(); ++i) {
    const Timing time{dense.layer_ms(i), sparse.layer_ms(i)};
    if (time.sparse_ms == 0) continue;
    const Weight& weight = *sparse.layers()[i].item;
    const Mask* mask = weight.mask();
    (mask != nullptr ? speed.layers : speed.dense_layers)
        .push_back({sparse.layers()[i].name, weight.value().shape(),
                    mask != nullptr ? mask->sparsity() : 0, weight.kernel_description(), time});
    if (mask == nullptr) continue;
    speed.pruned_layers.dense_ms += time.dense_ms;
    speed.pruned_layers.sparse_ms += time.sparse_ms;
  }
  return speed;
}

}  // namespace shflbw
