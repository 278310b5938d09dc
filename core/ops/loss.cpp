#include <shflbw/core/ops/indexing.h>
#include <shflbw/core/ops/loss.h>
#include <shflbw/core/ops/reductions.h>
#include <shflbw/core/ops/softmax_terms.h>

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

struct ScoredRows {
  const float* logits;
  const int32_t* labels;
  int64_t classes;
  float sharpness;  // 1 / temperature
  float* log_totals;
};

template <class Target>
struct RowLoss {
  ScoredRows rows;
  Target target;
  float* losses;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t row, Lanes lanes) const {
    if (rows.labels[row] < 0) {
      lanes.once([&] { losses[row] = 0; });
      return;
    }
    const float* logits = rows.logits + row * rows.classes;
    const float log_total =
        log_sum_exp(lanes, rows.classes, [&](int64_t c) { return rows.sharpness * logits[c]; });
    const float loss = log_total + target.prepare(row, logits, lanes);
    lanes.once([&] {
      rows.log_totals[row] = log_total;
      losses[row] = loss / (rows.sharpness * rows.sharpness);
    });
  }
};

template <class Target>
struct RowLossBackward {
  ScoredRows rows;
  Target target;
  const float* grad;
  float* logits_grad;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t row, Lanes lanes) const {
    float* out = logits_grad + row * rows.classes;
    if (rows.labels[row] < 0) {
      lanes.each(rows.classes, [&](int64_t c) { out[c] = 0; });
      return;
    }
    const float* logits = rows.logits + row * rows.classes;
    const float factor = *grad / rows.sharpness;
    const float log_total = rows.log_totals[row];
    lanes.each(rows.classes, [&](int64_t c) {
      const float predicted = math::exp(rows.sharpness * logits[c] - log_total);
      out[c] = factor * (predicted - target.probability(row, c));
    });
  }
};

/// `held` are the tensors that `target` points into.
template <class Target>
Variable summed_row_loss(const Variable& logits, const Tensor& labels, float sharpness,
                         const Target& target, const std::vector<Tensor>& held) {
  const Tensor scores = logits.value().plain();
  const Device device = scores.device();
  const int64_t count = scores.rows();
  const int64_t classes = scores.dim(-1);
  require(labels.size() == count && labels.device() == device,
          "labels {} on {} do not fit logits {} on {}", labels.shape(), to_string(labels.device()),
          scores.shape(), to_string(device));
  require_ids_within(labels, INT32_MIN, classes);
  const Tensor log_totals = Tensor::empty({count}, device);
  const Tensor losses = Tensor::empty({count}, device);
  const ScoredRows rows{scores.data(), labels.data<int32_t>(), classes, sharpness,
                        log_totals.data()};
  for_each_row(device, count, 4 * classes, RowLoss<Target>{rows, target, losses.data()});

  std::vector<Tensor> saved = held;
  saved.insert(saved.end(), {scores, labels, log_totals});
  return Variable::record(
      sum_all(device, count, ReadValue{losses.data(), 0}), {&logits},
      [rows, target, saved, shape = scores.shape()](const Tensor& grad, InputGradients& inputs) {
        Tensor logits_grad = Tensor::empty(shape, grad.device());
        for_each_row(grad.device(), logits_grad.rows(), 4 * rows.classes,
                     RowLossBackward<Target>{rows, target, grad.data(), logits_grad.data()});
        inputs.add(0, std::move(logits_grad));
      });
}

}  // namespace

Variable cross_entropy(const Variable& logits, const Tensor& labels, float smoothing) {
  return summed_row_loss(logits, labels, 1,
                         SmoothedLabel{labels.data<int32_t>(), logits.dim(-1), smoothing}, {});
}

Variable distillation_loss(const Variable& logits, const Tensor& teacher_logits,
                           const Tensor& labels, float temperature) {
  require(teacher_logits.shape() == logits.shape(), "teacher logits {} differ from student's {}",
          teacher_logits.shape(), logits.shape());
  require(temperature > 0, "the temperature must be positive, found {}", temperature);
  const Tensor teacher = teacher_logits.plain();
  const Tensor log_totals = Tensor::empty({teacher.rows()}, teacher.device());
  const float sharpness = 1 / temperature;
  return summed_row_loss(
      logits, labels, sharpness,
      SoftenedTeacher{teacher.data(), teacher.dim(-1), sharpness, log_totals.data()},
      {teacher, log_totals});
}

}  // namespace shflbw
