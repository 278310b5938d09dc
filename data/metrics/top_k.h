#pragma once

#include <span>
#include <vector>

#include <shflbw/core/tensor.h>

namespace shflbw {

/// Counts the examples whose label is among the k largest logits. Equal logits rank by index, and
/// a row with a NaN is wrong. Takes f32 [N, classes] and i32 [N], on any device.
int64_t count_top_k(const Tensor& logits, const Tensor& labels, int64_t k);

struct ClassProbability {
  int32_t label = 0;
  double probability = 0;
};

/// What turns logits into probabilities. Those of a regression stay as they are.
enum class ClassOutputs : uint8_t { kSoftmax, kSigmoid, kRaw };

/// The k likeliest classes by one example's logits, likeliest first.
std::vector<ClassProbability> likeliest_classes(std::span<const float> logits, int64_t k,
                                                ClassOutputs outputs = ClassOutputs::kSoftmax);

}  // namespace shflbw
