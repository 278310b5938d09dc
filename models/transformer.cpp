#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/models/transformer.h>
#include <shflbw/models/transformer_layers.h>

namespace shflbw {
namespace {

class TransformerDecoding final : public StepDecoder {
 public:
  TransformerDecoding(TransformerStack& decoder, Linear& output, const Variable& encoded,
                      const Tensor& lengths)
      : decoder_(decoder),
        output_(output),
        pools_(decoder.layers().size()),
        sentences_(lengths.size()),
        histories_(lengths.size()) {
    for (TransformerLayer* layer : decoder.layers()) {
      sources_.push_back(layer->read_source(encoded, lengths));
    }
  }

  Output step(const TokenIds& tokens) override {
    const int64_t rows = std::ssize(histories_);
    const Device device = sources_.front().lengths.device();
    const int64_t position = std::ssize(histories_.front());
    for (TokenIds& history : histories_) history.push_back(next_slot_++);
    const Tensor slots = TokenBatch::from(histories_).ids.to(device);

    // A sentence's hypotheses are the queries of one batch entry, so they share its source keys.
    Variable x = decoder_.embed(Tensor::from(tokens, {rows, 1}, device), position);
    x = reshape(x, {sentences_, rows / sentences_, -1});
    x = decoder_.run(
        x, output_.input_layout(), [&](size_t index, const Variable& y, Layout layout) {
          return decoder_.layers()[index]->step(y, pools_[index], slots, sources_[index], layout);
        });
    return {output_.forward(x).value().reshape({rows, -1})};
  }

  void reorder(const std::vector<int32_t>& parents,
               const std::vector<int32_t>& sentences) override {
    std::vector<TokenIds> inherited;
    inherited.reserve(parents.size());
    for (const int32_t parent : parents) inherited.push_back(histories_.at(parent));
    histories_ = std::move(inherited);
    if (std::ssize(sentences) == sentences_) return;
    sentences_ = std::ssize(sentences);
    const Tensor staying = Tensor::from(sentences).to(sources_.front().lengths.device());
    const Tensor lengths = take_rows(sources_.front().lengths, staying);
    for (TransformerLayer::Source& source : sources_)
      source = {source.memory.select(staying), lengths};
  }

 private:
  TransformerStack& decoder_;
  Linear& output_;
  std::vector<TransformerLayer::Source> sources_;
  std::vector<KeyValuePool> pools_;
  int64_t sentences_;
  /// For each row, the pool slots of its tokens so far.
  std::vector<TokenIds> histories_;
  int32_t next_slot_ = 0;
};

class Transformer final : public Seq2Seq {
 public:
  explicit Transformer(const TransformerConfig& config) {
    const auto new_table = [&](int64_t vocabulary) {
      return std::make_shared<Weight>(
          Shape{vocabulary, config.width},
          Init::normal(1 / std::sqrt(static_cast<double>(config.width))),
          Weight::Pruning::kOnRequest);
    };
    const auto target_table = new_table(config.target_vocabulary);
    encoder_ = &add_child<TransformerStack>(
        "encoder", config,
        config.shares_embedding() ? target_table : new_table(config.source_vocabulary), false);
    TransformerConfig decoder = config;
    if (config.decoder_ffn_width > 0) decoder.ffn_width = config.decoder_ffn_width;
    if (config.decoder_heads > 0) decoder.heads = config.decoder_heads;
    decoder_ = &add_child<TransformerStack>("decoder", decoder, target_table, true);
    output_ = &add_child<Linear>(
        "decoder.output_projection",
        config.ties_output() ? target_table : new_table(config.target_vocabulary),
        config.output_bias ? std::optional(Init::constant(0)) : std::nullopt);
  }

  Variable forward(const TokenBatch& source, const TokenBatch& target) override {
    const Variable encoded = encode(source, [&](size_t index, const Variable& x, Layout layout) {
      return encoder_->layers()[index]->forward(x, source.lengths, nullptr, layout);
    });
    const auto decode = [&](size_t index, const Variable& x, Layout layout) {
      TransformerLayer& layer = *decoder_->layers()[index];
      const TransformerLayer::Source read = layer.read_source(encoded, source.lengths);
      return layer.forward(x, target.lengths, &read, layout);
    };
    return output_->forward(
        decoder_->run(decoder_->embed(target.ids, 0), output_->input_layout(), decode));
  }

  std::unique_ptr<StepDecoder> start_decoding(const TokenBatch& source) override {
    const Variable encoded = encode(source, [&](size_t index, const Variable& x, Layout layout) {
      return encoder_->layers()[index]->encode(x, source.lengths, layout);
    });
    return std::make_unique<TransformerDecoding>(*decoder_, *output_, encoded, source.lengths);
  }

 private:
  Variable encode(const TokenBatch& source, const TransformerStack::LayerCall& call) {
    return encoder_->run(encoder_->embed(source.ids, 0),
                         decoder_->layers().front()->source_layout(), call);
  }

  TransformerStack* encoder_;
  TransformerStack* decoder_;
  Linear* output_;
};

}  // namespace

std::unique_ptr<Seq2Seq> make_transformer(const TransformerConfig& config) {
  require(config.heads > 0 && config.width % config.heads == 0 && config.width % 2 == 0,
          "Transformer: width {} must be even and a multiple of the {} heads", config.width,
          config.heads);
  require(config.decoder_heads == 0 || config.width % config.decoder_heads == 0,
          "Transformer: width {} must be a multiple of the decoder's {} heads", config.width,
          config.decoder_heads);
  require(config.decoder_layers > 0, "Transformer: the decoder needs a layer");
  require(!config.shares_embedding() || config.source_vocabulary == config.target_vocabulary,
          "Transformer: vocabularies of {} and {} cannot share an embedding",
          config.source_vocabulary, config.target_vocabulary);
  return std::make_unique<Transformer>(config);
}

}  // namespace shflbw
