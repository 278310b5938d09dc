#pragma once

#include <shflbw/layers/attention.h>

namespace shflbw {

/// GNMT's normalised Bahdanau attention: score = g * (v / |v|) . tanh(Wq q + Wk k + b).
class AdditiveAttention final : public Module {
 public:
  struct Output {
    Variable context;  // [B, T, width]
    Variable weights;  // [B, 1, T, S]
  };

  AdditiveAttention(int64_t width, Init init);

  /// The values are the memory itself, unprojected.
  KeysAndValues project(const Variable& memory);

  Output forward(const Variable& queries, const KeysAndValues& memory, const Tensor& lengths);

 private:
  void pack_own_weights(Kernels kernels) override;

  Linear& query_;
  Weight& key_weight_;
  Parameter& direction_;
  Parameter& gain_;
  /// The bias b joins the keys, which are projected once a sentence.
  Affine key_;
};

}  // namespace shflbw
