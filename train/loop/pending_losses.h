#pragma once

#include <vector>

#include <shflbw/core/tensor.h>

namespace shflbw {

/// Scalar losses that stay on their device until all are read with one wait.
class PendingLosses {
 public:
  void add(const Tensor& loss) { losses_.push_back(loss); }

  /// In the order of arrival.
  double sum() const {
    if (losses_.empty()) return 0;
    const Tensor all = Tensor::empty({std::ssize(losses_)}, losses_.front().device());
    for (int64_t i = 0; i < all.size(); ++i) all.slice(i, i + 1).copy_from(losses_[i].reshape({1}));
    double total = 0;
    for (const float loss : all.to_vector()) total += loss;
    return total;
  }

 private:
  std::vector<Tensor> losses_;
};

}  // namespace shflbw
