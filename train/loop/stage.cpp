#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include <shflbw/core/check.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/core/ops/loss.h>
#include <shflbw/core/ops/no_dropout.h>
#include <shflbw/core/ops/taught_loss.h>
#include <shflbw/core/random.h>
#include <shflbw/core/text/format.h>
#include <shflbw/kernels/cpu/isa.h>
#include <shflbw/prune/recovery/settings.h>
#include <shflbw/prune/schedule_setup.h>
#include <shflbw/train/loop/pending_losses.h>
#include <shflbw/train/loop/stage.h>
#include <shflbw/train/loop/update.h>

namespace shflbw {
namespace {

/// Ranks take whole batches as far as a step has enough of them, and parts of batches beyond that.
BatchShare share_of(const Ranks& ranks, int64_t batches_per_step) {
  const auto stride = static_cast<int>(std::gcd(batches_per_step, ranks.size()));
  return {.part = ranks.rank() / stride, .parts = ranks.size() / stride, .stride = stride};
}

void seed_dropout(uint64_t batch_seed, const BatchShare& share) {
  dropout_random() = Random(share.parts == 1 ? batch_seed : derive_seed(batch_seed, share.part));
}

int64_t count_over(Ranks& ranks, int64_t own) {
  return static_cast<int64_t>(ranks.sum({static_cast<double>(own)}).front());
}

/// The order of a compact weight's values depends on the instruction set, and ranks sum them as
/// they lie.
bool have_same_kernels(Ranks& ranks, Device device) {
  const std::vector<std::string> all =
      ranks.gather(std::string(to_string(device)).append(to_string(cpu::active_isa())));
  return std::ranges::count(all, all.front()) == std::ssize(all);
}

/// On the CPU, the teacher's kernels keep the only copy of its weights.
void prepare_teacher(Module& teacher, DType storage) {
  if (teacher.device() != Device::kCpu) return;
  if (storage != DType::kF32) pack_as(teacher, Kernels::kDense, {storage});
  for (const Named<Weight>& weight : teacher.weights()) weight.item->keep_only_kernel();
}

}  // namespace

void evaluate_as_trained(Module& network, Kernels on_cpu) {
  if (network.device() == Device::kCpu) return network.pack(on_cpu);
  network.set_training(false);
}

bool StepResult::is_finite() const {
  return std::isfinite(loss.sum) && std::isfinite(gradient_norm);
}

Stage::Stage(const StagePlan& plan, Module& network, Task& task, uint64_t seed,
             std::unique_ptr<Model> teacher, std::function<void(const std::string&)> note,
             Ranks& ranks, std::function<void()> run_workload)
    : plan_(plan),
      network_(network),
      task_(task),
      seed_(derive_seed(derive_seed(seed, "dropout"), plan.index)),
      teacher_(std::move(teacher)),
      note_(std::move(note)),
      ranks_(&ranks),
      may_compact_(plan.config.update.sparse_kernels),
      weights_(network.weights()),
      recovery_(plan.config.recovers() && teacher_
                    ? std::make_unique<prune::Recovery>(network, teacher_->network())
                    : nullptr),
      optimizer_(recovery_ ? recovery_->make_optimizer()
                           : Optimizer(plan.config.update.optimizer, network.learned_variables())),
      schedule_(std::make_unique<Schedule>(plan.steps)),
      keeper_(plan.config.validation, network, ceil_div(plan.steps, plan.steps_per_epoch)) {
  network.set_training(true);
  if (teacher_)
    prepare_teacher(teacher_->network(),
                    recovery_ ? DType::kF32 : plan.config.loss.teacher_weights);
  if (may_compact_ && !have_same_kernels(ranks, network.device())) {
    may_compact_ = false;
    if (note_ && network.device() == Device::kCpu)
      note_(
          "masked layers train dense, as the ranks differ in their instruction sets; see "
          "SHFLBW_ISA");
  }
  if (plan.config.schedule) {
    schedule_ = make_schedule(
        *plan.config.schedule, plan.config.prune,
        {network, optimizer_, plan.steps, [this](int64_t index) { return calibration_loss(index); },
         note_, [this](int64_t index) { return calibration_batch(index); },
         std::move(run_workload)},
        ranks);
  }
}

void Stage::choose_kernels() {
  const int count = may_compact_ ? compact_weights(weights_, optimizer_) : 0;
  if (std::exchange(compact_count_, count) == count || !note_) return;
  std::string line = fmt::format("sparse kernels train {} layer{}", count, count == 1 ? "" : "s");
  if (ranks().size() > 1)
    line += ", and ranks sum " + format_bytes(exchanged_bytes(network_)) + " a step";
  note_(line);
}

void Stage::expand_weights() {
  shflbw::expand_weights(weights_, optimizer_);
}

Variable Stage::batch_loss(const Batch& batch, bool with_teacher) {
  if (recovery_) return recovery_->loss(batch.forward, batch.labels);
  const LossConfig& config = plan_.config.loss;
  std::optional<NoDropout> no_dropout;
  if (!config.dropout) no_dropout.emplace();
  const Variable logits = batch.forward(network_);
  const auto smoothing = static_cast<float>(config.label_smoothing);
  if (!with_teacher) return cross_entropy(logits, batch.labels, smoothing);
  const Tensor taught = [&] {
    const NoGrad no_grad;
    return batch.forward(teacher_->network()).value().plain();
  }();
  const auto share = static_cast<float>(config.distill);
  const auto temperature = static_cast<float>(config.temperature);
  return taught_loss(logits, batch.labels, smoothing, {taught, temperature, share});
}

Batch Stage::calibration_examples(int64_t index, const BatchShare& share) {
  const int64_t per_epoch = task_.batches_per_epoch();
  return task_.training_batch(plan_.first_epoch + index / per_epoch, index % per_epoch, share);
}

CalibrationBatch Stage::calibration_batch(int64_t index) {
  const Batch batch = calibration_examples(index, {.stride = ranks().size()});
  return {[this, forward = batch.forward] { return forward(network_); }, batch.labels};
}

Variable Stage::calibration_loss(int64_t index) {
  const BatchShare share = share_of(ranks(), 1);
  const Batch batch = calibration_examples(index, share);
  const std::vector<float> weight = {1 / static_cast<float>(count_over(ranks(), batch.count))};
  if (batch.count == 0) return {};
  seed_dropout(derive_seed(derive_seed(seed_, "calibration"), index), share);
  const Variable sum = batch_loss(batch, false);
  return dot(sum, Tensor::from(weight, sum.shape(), sum.device()));
}

LossSum Stage::accumulate_gradients(int64_t step) {
  const int64_t epoch = plan_.first_epoch + step / plan_.steps_per_epoch;
  const int64_t first = step % plan_.steps_per_epoch * plan_.config.update.accumulate;
  const int64_t end = std::min(first + plan_.config.update.accumulate, task_.batches_per_epoch());
  const BatchShare share = share_of(ranks(), plan_.config.update.accumulate);
  int64_t own_count = 0;
  std::map<int64_t, int64_t> counts;  // Of the batches that are not empty, by index.
  for (int64_t index = first + ranks().rank() % share.stride; index < end; index += share.stride) {
    const int64_t labels = task_.training_count(epoch, index, share);
    own_count += labels;
    if (labels > 0) counts[index] = labels;
  }
  const int64_t count = count_over(ranks(), own_count);
  const float weight = 1 / static_cast<float>(count);
  // Nothing in the loop waits for a GPU, so it computes one batch while the next is loaded.
  PendingLosses losses;
  for (const auto& [index, labels] : counts) {
    const Batch batch = task_.training_batch(epoch, index, share);
    require(batch.count == labels, "a batch has {} labels, not the {} that its task announced",
            batch.count, labels);
    seed_dropout(derive_seed(derive_seed(seed_, step), index - first), share);
    const Variable loss = batch_loss(batch, teacher_ != nullptr);
    if (exchange_ && index == counts.rbegin()->first) {
      exchange_->backward(loss, weight);
    } else {
      loss.backward(weight);
    }
    losses.add(loss.value());
  }
  if (exchange_) exchange_->finish(static_cast<float>(own_count) / static_cast<float>(count));
  return {ranks().sum({losses.sum()}).front(), count};
}

double Stage::learning_rate(int64_t step) const {
  const UpdateConfig& update = plan_.config.update;
  if (recovery_) return update.learning_rate * prune::recovery_rate_factor(step, plan_.steps);
  const RateWindow window = schedule_->rate_window(step);
  RateSchedule rate = update.rate;
  if (update.warmup_share > 0) {
    rate.warmup_steps = std::llround(update.warmup_share * static_cast<double>(window.length));
  }
  return update.learning_rate * rate.factor(step - window.first, window.length);
}

StepResult Stage::take_step(int64_t step) {
  // Dropout and the statistics of a batch would only add noise to what the dense model shows.
  if (recovery_) network_.set_training(false);
  choose_kernels();
  if (ranks().size() > 1) exchange_.emplace(network_, ranks());
  StepResult result{.loss = accumulate_gradients(step), .learning_rate = learning_rate(step)};
  exchange_.reset();
  if (recovery_) recovery_->clear_frozen_gradients();
  if (!result.is_finite()) return result;
  result.gradient_norm = update_weights({step, result.learning_rate, plan_.config.update.clip_norm},
                                        weights_, optimizer_, *schedule_);
  return result;
}

TensorMap Stage::state() {
  expand_weights();
  TensorMap state;
  insert_with_prefix(state, "optimizer.", optimizer_.state());
  insert_with_prefix(state, "schedule.", schedule_->state());
  insert_with_prefix(state, "kept.", keeper_.state());
  return state;
}

void Stage::load_state(const TensorMap& state) {
  optimizer_.adopt_state(tensors_under(state, "optimizer."));
  schedule_->load_state(tensors_under(state, "schedule."));
  keeper_.load_state(tensors_under(state, "kept."));
}

}  // namespace shflbw
