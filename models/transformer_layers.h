#pragma once

// The parts of models/transformer.cpp.

#include <functional>
#include <vector>

#include <shflbw/layers/attention.h>
#include <shflbw/layers/embedding.h>
#include <shflbw/layers/norm.h>
#include <shflbw/models/transformer.h>

namespace shflbw {

/// An encoder layer, or a decoder layer if it attends to an encoder.
class TransformerLayer final : public Module {
 public:
  /// What a decoder layer reads of the encoder.
  struct Source {
    KeysAndValues memory;
    Tensor lengths;
  };

  TransformerLayer(const TransformerConfig& config, bool is_decoder);

  Source read_source(const Variable& encoded, const Tensor& lengths);

  /// Over whole sentences [B, T, width]. Only a decoder layer has a `source`.
  Variable forward(const Variable& x, const Tensor& lengths, const Source* source);

  /// An encoder layer's forward() for translating, without gradients.
  Variable encode(const Variable& x, const Tensor& lengths);

  /// Over one new token of each hypothesis, [sentences, hypotheses, width].
  Variable step(const Variable& x, KeyValuePool& pool, const Tensor& slots, const Source& source);

 private:
  using Branch = std::function<Variable(const Variable& input, const LayerEpilogue& merge)>;

  Variable residual(const Variable& x, const LayerNorm& norm, const Branch& branch) const;
  Variable feed_forward(const Variable& x);

  TransformerConfig config_;
  MultiHeadAttention* self_attention_;
  LayerNorm* self_norm_;
  MultiHeadAttention* source_attention_ = nullptr;
  LayerNorm* source_norm_ = nullptr;
  Linear* expand_;
  Linear* contract_;
  LayerNorm* feed_forward_norm_;
};

/// The encoder or the decoder: an embedding with positions, layers, and pre-norm's final norm.
class TransformerStack final : public Module {
 public:
  TransformerStack(const TransformerConfig& config, std::shared_ptr<Weight> table, bool is_decoder);

  /// Ids [B, T], the first of which is at `position` in its sentence.
  Variable embed(const Tensor& ids, int64_t position);
  const std::vector<TransformerLayer*>& layers() const { return layers_; }
  Variable finish(const Variable& x) const;

 private:
  TransformerConfig config_;
  Embedding& embedding_;
  std::vector<TransformerLayer*> layers_;
  LayerNorm* final_norm_ = nullptr;
  Tensor positions_;
};

}  // namespace shflbw
