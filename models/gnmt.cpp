#include <shflbw/core/check.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/layers/additive_attention.h>
#include <shflbw/layers/chain.h>
#include <shflbw/layers/embedding.h>
#include <shflbw/layers/lstm.h>
#include <shflbw/models/gnmt.h>

namespace shflbw {
namespace {

/// What the decoder reads of the encoder.
struct GnmtSource {
  KeysAndValues memory;
  Tensor lengths;
};

class Gnmt final : public Seq2Seq {
 public:
  struct Decoded {
    Variable logits;
    Variable attention;
  };

  explicit Gnmt(const GnmtConfig& config) : dropout_(config.dropout) {
    const int64_t width = config.width;
    const Init init = Init::uniform(config.init_range);
    const auto new_table = [&](Init values) {
      return std::make_shared<Weight>(Shape{config.vocabulary, width}, values,
                                      Weight::Pruning::kOnRequest);
    };
    const auto table = new_table(Init::uniform(config.embedding_init_range));
    source_embedding_ = &add_child<Embedding>("encoder.embedder", table);
    for (int64_t index = 0; index < config.layers; ++index) {
      encoder_.push_back(&add_child<Lstm>(fmt::format("encoder.rnn_layers.{}", index),
                                          index == 1 ? 2 * width : width, width, init, index == 0));
    }
    target_embedding_ = &add_child<Embedding>("decoder.embedder", table);
    decoder_.push_back(&add_child<Lstm>("decoder.att_rnn.rnn", width, width, init));
    attention_ = &add_child<AdditiveAttention>("decoder.att_rnn.attn", width, init);
    for (int64_t index = 0; index + 1 < config.layers; ++index) {
      decoder_.push_back(
          &add_child<Lstm>(fmt::format("decoder.rnn_layers.{}", index), 2 * width, width, init));
    }
    classifier_ = &add_child<Linear>("decoder.classifier.classifier", new_table(init), init);
  }

  Variable forward(const TokenBatch& source, const TokenBatch& target) override {
    return decode(target.ids, encode(source), nullptr).logits;
  }

  std::unique_ptr<StepDecoder> start_decoding(const TokenBatch& source) override;

  /// Over whole sentences [B, T], or with `states` over one token of each hypothesis [rows, 1].
  Decoded decode(const Tensor& ids, const GnmtSource& source, std::vector<LstmState>* states) {
    const auto run = [&](size_t layer, const Variable& input) {
      return states != nullptr ? decoder_[layer]->resume(input, (*states)[layer])
                               : decoder_[layer]->forward(drop(input));
    };
    Variable x = run(0, target_embedding_->forward(ids));
    // A sentence's hypotheses are the queries of one batch entry, so they share its keys.
    const auto attended = attention_->forward(reshape(x, {source.lengths.size(), -1, x.dim(2)}),
                                              source.memory, source.lengths);
    const Variable context = reshape(attended.context, x.shape());
    x = run_chain(x, decoder_.size() - 1, [&](size_t index, const Variable& below) {
      const Variable y = run(index + 1, concatenate(below, context));
      return index + 1 >= kFirstResidualLayer ? add(y, below) : y;
    });
    return {classifier_->forward(x), attended.weights};
  }

 private:
  static constexpr size_t kFirstResidualLayer = 2;

  Variable drop(const Variable& x) const { return dropout(x, is_training() ? dropout_ : 0); }

  GnmtSource encode(const TokenBatch& source) {
    const auto run = [&](size_t layer, const Variable& below) {
      const Variable y = encoder_[layer]->forward(drop(below), source.lengths);
      return layer >= kFirstResidualLayer ? add(y, below) : y;
    };
    const Variable encoded =
        run_chain(source_embedding_->forward(source.ids), encoder_.size(), run);
    return {attention_->project(encoded), source.lengths};
  }

  float dropout_;
  Embedding* source_embedding_;
  Embedding* target_embedding_;
  std::vector<Lstm*> encoder_;
  std::vector<Lstm*> decoder_;
  AdditiveAttention* attention_;
  Linear* classifier_;
};

class GnmtDecoding final : public StepDecoder {
 public:
  GnmtDecoding(Gnmt& model, GnmtSource source, size_t layers)
      : model_(model), source_(std::move(source)), states_(layers) {}

  Output step(const TokenIds& tokens) override {
    const int64_t rows = std::ssize(tokens);
    const Gnmt::Decoded decoded =
        model_.decode(Tensor::from(tokens, {rows, 1}, source_.lengths.device()), source_, &states_);
    return {decoded.logits.value().reshape({rows, -1}),
            decoded.attention.value().reshape({rows, -1})};
  }

  void reorder(const std::vector<int32_t>& parents,
               const std::vector<int32_t>& sentences) override {
    const Tensor rows = Tensor::from(parents).to(source_.lengths.device());
    for (LstmState& state : states_) {
      state = {take_rows(state.hidden, rows), take_rows(state.cell, rows)};
    }
    if (std::ssize(sentences) == source_.lengths.size()) return;
    const Tensor staying = Tensor::from(sentences);
    source_ = {source_.memory.select(staying), take_rows(source_.lengths, staying)};
  }

 private:
  Gnmt& model_;
  GnmtSource source_;
  std::vector<LstmState> states_;
};

std::unique_ptr<StepDecoder> Gnmt::start_decoding(const TokenBatch& source) {
  return std::make_unique<GnmtDecoding>(*this, encode(source), decoder_.size());
}

}  // namespace

std::unique_ptr<Seq2Seq> make_gnmt(const GnmtConfig& config) {
  require(config.layers >= 2, "GNMT needs at least 2 layers a side, found {}", config.layers);
  return std::make_unique<Gnmt>(config);
}

}  // namespace shflbw
