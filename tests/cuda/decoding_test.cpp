// What a step of beam search queues for Transformer-big. Prints the figures of
// kernels/cuda/README.md.

#include <iostream>

#include <shflbw/models/beam_search.h>
#include <shflbw/models/transformer.h>
#include <shflbw/tasks/speed/layer_timing.h>

#include "emulated_gpu.h"
#include "support/compare.h"

namespace shflbw::test {
namespace {

/// Passes everything on to a model, and takes the emulator's counts at the start of each step.
class CountedModel final : public Seq2Seq {
 public:
  explicit CountedModel(Seq2Seq& model) : model_(model) {
    add_parameter("device", {1}, Init::constant(0));
    initialize(1);
    move_to(kGpu);
    set_training(false);
  }

  Variable forward(const TokenBatch& source, const TokenBatch& target) override {
    return model_.forward(source, target);
  }
  std::unique_ptr<StepDecoder> start_decoding(const TokenBatch& source) override {
    return std::make_unique<Steps>(model_.start_decoding(source), counts);
  }

  /// Of the encoder, and then of each step but the last, with its choice of tokens.
  std::vector<emulator::Counters> counts;

 private:
  class Steps final : public StepDecoder {
   public:
    Steps(std::unique_ptr<StepDecoder> decoder, std::vector<emulator::Counters>& counts)
        : decoder_(std::move(decoder)), counts_(counts) {}

    Output step(const TokenIds& tokens) override {
      backend(kGpu).synchronize();
      counts_.push_back(std::exchange(emulator::counters(), {}));
      emulator::settings().counts_bytes = counts_.size() == 2;
      return decoder_->step(tokens);
    }
    void reorder(const std::vector<int32_t>& parents,
                 const std::vector<int32_t>& sentences) override {
      decoder_->reorder(parents, sentences);
    }

   private:
    std::unique_ptr<StepDecoder> decoder_;
    std::vector<emulator::Counters>& counts_;
  };

  Seq2Seq& model_;
};

class CudaDecoding : public EmulatedGpu {
 protected:
  /// The layers of Transformer-big. The vocabulary changes no count of operations, and the output
  /// layer is dense on both sides.
  static constexpr TransformerConfig kBig{.source_vocabulary = 256,
                                          .target_vocabulary = 256,
                                          .width = 1024,
                                          .ffn_width = 4096,
                                          .heads = 16,
                                          .encoder_layers = 0,
                                          .pre_norm = true};

  /// At 75%, on the CPU.
  static std::unique_ptr<Seq2Seq> pruned_model(const TransformerConfig& config, int64_t vector) {
    auto model = make_transformer(config);
    model->initialize(1);
    Random random(1);
    for (const Named<Weight>& weight : model->weights()) {
      if (!weight.item->pruned_by_default()) continue;
      const Tensor& value = weight.item->value();
      weight.item->set_mask(
          random_bench_mask(value.dim(0), value.dim(1), {.vector = vector}, random));
    }
    return model;
  }

  /// The second step, which has 4 hypotheses for each sentence. After it the first sentence ends,
  /// so the others' keys and values are moved.
  static emulator::Counters second_step(Seq2Seq& model, Kernels kernels, int sentences) {
    model.pack(kernels);
    CountedModel counted(model);
    std::vector<TokenIds> sources(sentences, TokenIds{7, 8});
    sources.front().pop_back();
    BeamOptions options;
    options.beam = 4;
    options.max_length_ratio = 1;
    options.max_length_extra = 0;
    options.min_length = 1;
    beam_search(counted, sources, options);
    return counted.counts.at(2);
  }

  /// Returns the operations.
  static int64_t expect_sparse_ahead(const TransformerConfig& config, int sentences,
                                     int64_t vector) {
    const auto model = pruned_model(config, vector);
    model->move_to(kGpu);
    const emulator::Counters dense = second_step(*model, Kernels::kDense, sentences);
    const emulator::Counters sparse = second_step(*model, Kernels::kSparse, sentences);
    std::cout << fmt::format("| {} | {} | {} | {} | {} | {:.1f} | {:.1f} |\n",
                             config.decoder_layers, 4 * sentences, vector, dense.operations,
                             sparse.operations, dense.moved_bytes / 1e6, sparse.moved_bytes / 1e6);
    EXPECT_GT(sparse.multiply_adds, 0);
    EXPECT_LE(sparse.operations, dense.operations);
    EXPECT_LT(sparse.moved_bytes, dense.moved_bytes);
    return dense.operations;
  }
};

TEST_F(CudaDecoding, AStepOfTransformerBigQueuesAtMost130Operations) {
  EXPECT_LE(expect_sparse_ahead(kBig, 2, 32), 130);
}

// The partial sums of split products grow with the batch, and the weights do not.
TEST_F(CudaDecoding, SparseIsAheadWith32SentencesAndPostNorm) {
  TransformerConfig config = kBig;
  config.decoder_layers = 1;
  config.pre_norm = false;
  expect_sparse_ahead(config, 32, 64);
}

TEST_F(CudaDecoding, EveryArrangementGivesTheLogitsOfTheCpu) {
  const TokenBatch source = TokenBatch::from({{3, 9, 4, 2}, {7, 2}, {5, 5, 2}});
  const auto logits = [&](Seq2Seq& model) {
    const NoGrad no_grad;
    const auto decoder = model.start_decoding(source.to(model.device()));
    decoder->step({1, 1, 1});
    decoder->reorder({0, 0, 2, 2}, {0, 2});
    decoder->step({5, 6, 7, 8});
    decoder->reorder({1, 0, 3, 3}, {0, 1});
    return decoder->step({9, 10, 11, 12}).logits;
  };
  for (const bool pre_norm : {false, true}) {
    const auto model =
        pruned_model({.source_vocabulary = 19,
                      .target_vocabulary = 19,
                      .width = 32,
                      .ffn_width = 40,
                      .heads = 2,
                      .encoder_layers = 2,
                      .decoder_layers = 2,
                      .pre_norm = pre_norm,
                      .output_bias = true,
                      .activation = pre_norm ? Activation::kRelu : Activation::kSwish},
                     16);
    // Dense layers among sparse ones.
    for (const Named<Weight>& weight : model->weights()) {
      if (weight.name.starts_with("decoder.layers.1.") && weight.name.ends_with("k_proj.weight")) {
        weight.item->clear_mask();
      }
    }
    model->set_training(false);
    const Tensor expected = logits(*model);
    model->move_to(kGpu);
    EXPECT_TRUE(near(logits(*model), expected, 1e-2));
    for (const Kernels kernels : {Kernels::kSparse, Kernels::kDense, Kernels::kAuto}) {
      model->pack(kernels);
      EXPECT_TRUE(near(logits(*model), expected, 1e-2));
    }
  }
}

}  // namespace
}  // namespace shflbw::test
