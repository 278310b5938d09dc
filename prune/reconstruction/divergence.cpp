#include <algorithm>

#include <shflbw/core/ops/loss.h>
#include <shflbw/prune/reconstruction/divergence.h>
#include <shflbw/prune/reconstruction/folding.h>

namespace shflbw::prune {

DivergenceMeter::DivergenceMeter(const ScheduleContext& context, int64_t batches) {
  const NoGrad no_grad;
  for (int64_t index = 0; index < batches; ++index) {
    CalibrationBatch& batch = batches_.emplace_back(context.calibration_batch(index));
    const Tensor& logits = logits_.emplace_back(batch.logits().value().plain());
    if (!batch.padding_marks.defined()) {
      const Shape predictions(logits.shape().begin(), logits.shape().end() - 1);
      batch.padding_marks = Tensor::zeros(predictions, logits.device(), DType::kI32);
    }
    predictions_ += std::ranges::count_if(batch.padding_marks.to_vector<int32_t>(),
                                          [](int32_t mark) { return mark >= 0; });
  }
}

double DivergenceMeter::with(const Affine& layer, const Reconstruction& fitted,
                             const LayerStatistics& statistics) const {
  const NoGrad no_grad;
  std::vector<std::pair<Tensor, Tensor>> saved;
  for (const Tensor& live : tensors_of(layer)) saved.emplace_back(live, live.clone());
  unfold_into(layer, fitted, statistics);
  layer.pack(Kernels::kDense);
  double divergence = 0;
  for (size_t i = 0; i < batches_.size(); ++i) {
    const Variable sum = distillation_loss(batches_[i].logits(), logits_[i],
                                           batches_[i].padding_marks, /*temperature=*/1);
    divergence += sum.value().item();
  }
  for (const auto& [live, before] : saved) live.copy_from(before);
  layer.pack(Kernels::kSparse);
  return divergence / static_cast<double>(std::max<int64_t>(predictions_, 1));
}

}  // namespace shflbw::prune
