#include <shflbw/core/ops/indexing.h>
#include <shflbw/core/ops/loss.h>
#include <shflbw/core/ops/reductions.h>
#include <shflbw/core/ops/room_for_gradient.h>
#include <shflbw/core/ops/softmax_terms.h>
#include <shflbw/core/ops/taught_loss.h>

namespace shflbw {
namespace {

// Both losses compare softmax(logits * sharpness) with a target distribution, row by row. A Target
// gives, for a row, its probabilities and the two sums that the loss needs of it.

struct SmoothedLabel {
  const int32_t* labels;
  int64_t classes;
  float smoothing;

  /// sum(target * log target) - sum(target * logit), less any term that is constant by convention.
  template <class Lanes>
  SHFLBW_HOST_DEVICE float prepare(int64_t row, const float* logits, Lanes lanes) const {
    const float picked = (1 - smoothing) * logits[labels[row]];
    if (smoothing == 0) return -picked;
    return -picked - floor() * lanes.sum(classes, [&](int64_t c) { return logits[c]; });
  }
  SHFLBW_HOST_DEVICE float floor() const { return smoothing / static_cast<float>(classes); }
  SHFLBW_HOST_DEVICE float probability(int64_t row, int64_t c) const {
    return static_cast<int32_t>(c) == labels[row] ? floor() + 1 - smoothing : floor();
  }
};

struct SoftenedTeacher {
  const float* teacher;
  int64_t classes;
  float sharpness;
  float* log_totals;

  template <class Lanes>
  SHFLBW_HOST_DEVICE float prepare(int64_t row, const float* logits, Lanes lanes) const {
    const auto softened = [&](int64_t c) { return sharpness * teacher[row * classes + c]; };
    const float log_total = log_sum_exp(lanes, classes, softened);
    lanes.once([&] { log_totals[row] = log_total; });
    return lanes.sum(classes, [&](int64_t c) {
      return probability(row, c) * (softened(c) - log_total - sharpness * logits[c]);
    });
  }
  SHFLBW_HOST_DEVICE float probability(int64_t row, int64_t c) const {
    return math::exp(sharpness * teacher[row * classes + c] - log_totals[row]);
  }
};

template <class Target>
struct SoftmaxLoss {
  Target target;
  float sharpness;  // 1 / temperature
  float* log_totals;

  template <class Lanes>
  SHFLBW_HOST_DEVICE float value(int64_t row, const float* logits, Lanes lanes) const {
    const float log_total =
        log_sum_exp(lanes, target.classes, [&](int64_t c) { return sharpness * logits[c]; });
    lanes.once([&] { log_totals[row] = log_total; });
    return (log_total + target.prepare(row, logits, lanes)) / (sharpness * sharpness);
  }
  /// `grad` times the derivative by one logit.
  SHFLBW_HOST_DEVICE float slope(int64_t row, int64_t c, float logit, float grad) const {
    const float predicted = math::exp(sharpness * logit - log_totals[row]);
    return grad / sharpness * (predicted - target.probability(row, c));
  }
};

struct TaughtLoss {
  SoftmaxLoss<SmoothedLabel> labels;
  SoftmaxLoss<SoftenedTeacher> teacher;
  float share;

  template <class Lanes>
  SHFLBW_HOST_DEVICE float value(int64_t row, const float* logits, Lanes lanes) const {
    const float own = labels.value(row, logits, lanes);
    return (1 - share) * own + share * teacher.value(row, logits, lanes);
  }
  SHFLBW_HOST_DEVICE float slope(int64_t row, int64_t c, float logit, float grad) const {
    return labels.slope(row, c, logit, (1 - share) * grad) +
           teacher.slope(row, c, logit, share * grad);
  }
};

struct ScoredRows {
  const float* logits;
  const int32_t* labels;
  int64_t classes;
};

template <class Loss>
struct RowLoss {
  ScoredRows rows;
  Loss loss;
  float* losses;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t row, Lanes lanes) const {
    const float value =
        rows.labels[row] < 0 ? 0 : loss.value(row, rows.logits + row * rows.classes, lanes);
    lanes.once([&] { losses[row] = value; });
  }
};

template <class Loss>
struct RowLossBackward {
  ScoredRows rows;
  Loss loss;
  const float* grad;
  float* logits_grad;  // may be the logits

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t row, Lanes lanes) const {
    float* out = logits_grad + row * rows.classes;
    if (rows.labels[row] < 0) {
      lanes.each(rows.classes, [&](int64_t c) { out[c] = 0; });
      return;
    }
    const float* logits = rows.logits + row * rows.classes;
    const float factor = *grad;
    lanes.each(rows.classes, [&](int64_t c) { out[c] = loss.slope(row, c, logits[c], factor); });
  }
};

/// Makes the terms of a loss, and holds the tensors that they point into.
class RowLosses {
 public:
  RowLosses(const Variable& logits, const Tensor& labels)
      : logits_(logits), labels_(labels), classes_(logits.dim(-1)), held_{labels} {}

  SoftmaxLoss<SmoothedLabel> against_labels(float smoothing) {
    return {{labels_.data<int32_t>(), classes_, smoothing}, 1, float_for_each_row()};
  }

  SoftmaxLoss<SoftenedTeacher> against_teacher(const Tensor& teacher, float temperature) {
    require(teacher.shape() == logits_.shape(), "teacher logits {} differ from student's {}",
            teacher.shape(), logits_.shape());
    require(temperature > 0, "the temperature must be positive, found {}", temperature);
    const float* values = held_.emplace_back(teacher.plain()).data();
    const float sharpness = 1 / temperature;
    return {{values, classes_, sharpness, float_for_each_row()}, sharpness, float_for_each_row()};
  }

  template <class Loss>
  Variable sum(const Loss& loss) {
    Tensor scores = logits_.value().plain();
    const Device device = scores.device();
    const int64_t count = scores.rows();
    require(labels_.size() == count && labels_.device() == device,
            "labels {} on {} do not fit logits {} on {}", labels_.shape(),
            to_string(labels_.device()), scores.shape(), to_string(device));
    require_ids_within(labels_, INT32_MIN, classes_);
    const ScoredRows rows{scores.data(), labels_.data<int32_t>(), classes_};
    float* losses = float_for_each_row();
    for_each_row(device, count, 4 * classes_, RowLoss<Loss>{rows, loss, losses});
    return Variable::record(
        sum_all(device, count, ReadValue{losses, 0}), {&logits_},
        [rows, loss, scores, held = held_](const Tensor& grad, InputGradients& inputs) mutable {
          Tensor logits_grad = room_for_gradient(scores);
          for_each_row(grad.device(), logits_grad.rows(), 4 * rows.classes,
                       RowLossBackward<Loss>{rows, loss, grad.data(), logits_grad.data()});
          inputs.add(0, std::move(logits_grad));
        });
  }

 private:
  float* float_for_each_row() {
    return held_.emplace_back(Tensor::empty({logits_.value().rows()}, logits_.device())).data();
  }

  Variable logits_;
  Tensor labels_;
  int64_t classes_;
  std::vector<Tensor> held_;
};

}  // namespace

Variable cross_entropy(const Variable& logits, const Tensor& labels, float smoothing) {
  RowLosses losses(logits, labels);
  return losses.sum(losses.against_labels(smoothing));
}

Variable distillation_loss(const Variable& logits, const Tensor& teacher_logits,
                           const Tensor& labels, float temperature) {
  RowLosses losses(logits, labels);
  return losses.sum(losses.against_teacher(teacher_logits, temperature));
}

Variable taught_loss(const Variable& logits, const Tensor& labels, float smoothing,
                     const Teaching& teaching) {
  RowLosses losses(logits, labels);
  return losses.sum(TaughtLoss{losses.against_labels(smoothing),
                               losses.against_teacher(teaching.logits, teaching.temperature),
                               teaching.share});
}

}  // namespace shflbw
