#pragma once

// The parts of models/transformer.cpp.

#include <functional>
#include <vector>

#include <shflbw/layers/attention.h>
#include <shflbw/layers/embedding.h>
#include <shflbw/layers/norm.h>
#include <shflbw/models/transformer.h>

namespace shflbw {

/// An encoder layer, or a decoder layer if it attends to an encoder. Where its packed kernels have
/// an input_layout, activations keep that throughout. `next_layout` is that of what reads the
/// result.
class TransformerLayer final : public Module {
 public:
  /// What a decoder layer reads of the encoder.
  struct Source {
    KeysAndValues memory;
    Tensor lengths;
  };

  TransformerLayer(const TransformerConfig& config, bool is_decoder);

  Layout input_layout() const { return self_attention_->input_layout(); }
  /// For read_source.
  Layout source_layout() const { return source_attention_->memory_layout(); }

  Source read_source(const Variable& encoded, const Tensor& lengths);

  /// Over whole sentences [B, T, width]. Only a decoder layer has a `source`.
  Variable forward(const Variable& x, const Tensor& lengths, const Source* source,
                   Layout next_layout);

  /// An encoder layer's forward() for translating, without gradients.
  Variable encode(const Variable& x, const Tensor& lengths, Layout next_layout);

  /// Over one new token of each hypothesis, [sentences, hypotheses, width].
  Variable step(const Variable& x, KeyValuePool& pool, const Tensor& slots, const Source& source,
                Layout next_layout);

 private:
  using Branch = std::function<Variable(const Variable& input, const LayerEpilogue& merge)>;

  /// The branch reads `layout`.
  Variable residual(const Variable& x, const LayerNorm& norm, const Branch& branch, Layout layout,
                    Layout next_layout) const;
  /// `attend_to_source` is empty in an encoder.
  Variable run_branches(const Variable& x, const Branch& attend, const Branch& attend_to_source,
                        Layout next_layout);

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

  using LayerCall = std::function<Variable(size_t index, const Variable& x, Layout next_layout)>;
  /// Takes embedded tokens through `call` for each layer, and through the final norm.
  Variable run(Variable x, Layout next_layout, const LayerCall& call) const;

 private:
  TransformerConfig config_;
  Embedding& embedding_;
  std::vector<TransformerLayer*> layers_;
  LayerNorm* final_norm_ = nullptr;
  Tensor positions_;
};

}  // namespace shflbw
