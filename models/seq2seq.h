#pragma once

#include <memory>
#include <vector>

#include <shflbw/core/token_batch.h>
#include <shflbw/layers/module.h>

namespace shflbw {

/// Decodes a batch one token at a time. Each sentence has the same number of hypotheses, in
/// consecutive rows; that number is 1 at the first step.
class StepDecoder {
 public:
  struct Output {
    Tensor logits;     // [rows, vocabulary]
    Tensor attention;  // [rows, source length]; undefined if the model has no single attention
  };

  virtual ~StepDecoder() = default;

  /// Feeds the last token of each row.
  virtual Output step(const TokenIds& tokens) = 0;

  /// Row i goes on from row parents[i], and only `sentences` stay. Both count in the batch as it
  /// stood before the call; `sentences` ascends.
  virtual void reorder(const std::vector<int32_t>& parents,
                       const std::vector<int32_t>& sentences) = 0;
};

/// A translation model. Batches are on the model's device.
class Seq2Seq : public Module {
 public:
  /// Logits [B, T, vocabulary] for the token that follows each of `target`, whose sentences begin
  /// with the start token.
  virtual Variable forward(const TokenBatch& source, const TokenBatch& target) = 0;

  /// Encodes `source`. Call it in evaluation mode and under a NoGrad.
  virtual std::unique_ptr<StepDecoder> start_decoding(const TokenBatch& source) = 0;
};

}  // namespace shflbw
