#pragma once

#include <memory>

#include <shflbw/core/random.h>
#include <shflbw/models/gnmt.h>
#include <shflbw/models/transformer.h>

namespace shflbw::test {

inline constexpr int64_t kTinyVocabulary = 19;

inline TransformerConfig tiny_transformer() {
  return {.source_vocabulary = kTinyVocabulary,
          .target_vocabulary = kTinyVocabulary,
          .width = 8,
          .ffn_width = 12,
          .heads = 2,
          .encoder_layers = 2,
          .decoder_layers = 2,
          .dropout = 0};
}

inline GnmtConfig tiny_gnmt() {
  return {.vocabulary = kTinyVocabulary, .width = 8, .dropout = 0};
}

/// Gives every weight a random Shfl-BW mask that keeps about half of it.
inline void mask_at_random(Module& model, uint64_t seed) {
  constexpr int64_t kVector = 8;
  Random random(seed);
  for (const auto& weight : model.weights()) {
    const Tensor matrix = as_matrix(weight.item->value());
    Mask mask{Pattern::kShflBw, matrix.dim(0), matrix.dim(1), kVector,
              natural_row_order(matrix.dim(0), 1)};
    random.shuffle(mask.row_order);
    mask.row_order.resize(mask.groups() * kVector, -1);
    mask.keep.resize(mask.groups() * mask.columns);
    for (uint8_t& kept : mask.keep) kept = static_cast<uint8_t>(random.below(2));
    weight.item->set_mask(mask);
  }
}

}  // namespace shflbw::test
