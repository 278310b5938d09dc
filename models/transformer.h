#pragma once

#include <memory>

#include <shflbw/models/seq2seq.h>

namespace shflbw {

/// The defaults are Transformer-base.
struct TransformerConfig {
  /// Sines, then cosines. fairseq spreads d/2 frequencies over [1e-4, 1] and counts from 2; Marian
  /// uses 10000^(-2i/d) and counts from 0.
  enum class Positions : uint8_t { kFairseq, kMarian };
  /// kAll shares one matrix between both embeddings and the output layer; kTarget leaves the
  /// source its own, and kEmbeddings the output layer.
  enum class Tying : uint8_t { kAll, kTarget, kNone, kEmbeddings };

  int64_t source_vocabulary = 32768;
  int64_t target_vocabulary = 32768;
  int64_t width = 512;
  int64_t ffn_width = 2048;
  int64_t heads = 8;
  int64_t encoder_layers = 6;
  int64_t decoder_layers = 6;
  /// Pre-norm adds a final norm to the encoder and to the decoder.
  bool pre_norm = false;
  bool attention_bias = true;
  bool ffn_bias = true;
  bool output_bias = false;
  Activation activation = Activation::kRelu;
  Positions positions = Positions::kFairseq;
  Tying tying = Tying::kAll;
  /// Multiplies embeddings by sqrt(width).
  bool scale_embeddings = true;
  float dropout = 0.1F;
  float attention_dropout = 0;
  float activation_dropout = 0;
  /// Where the decoder differs from the encoder; else 0.
  int64_t decoder_ffn_width = 0;
  int64_t decoder_heads = 0;

  bool shares_embedding() const { return tying == Tying::kAll || tying == Tying::kEmbeddings; }
  bool ties_output() const { return tying == Tying::kAll || tying == Tying::kTarget; }
};

/// Tensor names are fairseq's; the output layer is `decoder.output_projection`.
std::unique_ptr<Seq2Seq> make_transformer(const TransformerConfig& config);

}  // namespace shflbw
