#include <algorithm>
#include <cmath>
#include <functional>

#include <shflbw/core/check.h>
#include <shflbw/data/metrics/top_k.h>

namespace shflbw {
namespace {

bool has_nan_logit(std::span<const float> logits) {
  return std::ranges::any_of(logits, [](float logit) { return std::isnan(logit); });
}

int64_t classes_ahead_of(int32_t label, std::span<const float> logits) {
  const float own = logits[label];
  return std::ranges::count(logits.first(label), own) +
         std::ranges::count_if(logits, [own](float logit) { return logit > own; });
}

}  // namespace

int64_t count_top_k(const Tensor& logits, const Tensor& labels, int64_t k) {
  require(logits.rank() == 2 && labels.size() == logits.dim(0),
          "top-k needs logits [N, classes] and labels [N], found {} and {}", logits.shape(),
          labels.shape());
  const std::vector<float> values = logits.to_vector();
  const std::vector<int32_t> truth = labels.to_vector<int32_t>();
  const int64_t classes = logits.dim(1);
  int64_t hits = 0;
  for (int64_t i = 0; i < std::ssize(truth); ++i) {
    require(0 <= truth[i] && truth[i] < classes, "label {} is not one of {} classes", truth[i],
            classes);
    const auto row = std::span(values).subspan(i * classes, classes);
    if (!has_nan_logit(row) && classes_ahead_of(truth[i], row) < k) ++hits;
  }
  return hits;
}

std::vector<ClassProbability> likeliest_classes(std::span<const float> logits, int64_t k,
                                                ClassOutputs outputs) {
  require(!logits.empty() && !has_nan_logit(logits),
          "the model's output is empty or holds a NaN; if f16 overflowed on a GPU, add "
          "--gpu-evaluation bf16");
  const double largest = std::ranges::max(logits);
  std::vector<ClassProbability> classes(logits.size());
  double total = 0;
  for (int32_t i = 0; i < std::ssize(logits); ++i) {
    classes[i] = {i, std::exp(logits[i] - largest)};
    total += classes[i].probability;
  }
  std::ranges::stable_sort(classes, std::greater(),
                           [&](const ClassProbability& entry) { return logits[entry.label]; });
  classes.resize(std::min(k, std::ssize(classes)));
  for (auto& [label, probability] : classes) {
    const double logit = logits[label];
    if (outputs == ClassOutputs::kSoftmax) probability /= total;
    if (outputs == ClassOutputs::kSigmoid) probability = 1 / (1 + std::exp(-logit));
    if (outputs == ClassOutputs::kRaw) probability = logit;
  }
  return classes;
}

}  // namespace shflbw
