// The fixtures come from tests/fixtures/scripts/make_training_fixtures.py.

#include <gtest/gtest.h>

#include <shflbw/core/io/safetensors.h>
#include <shflbw/core/ops/loss.h>
#include <shflbw/models/resnet.h>

#include "models/tiny_models.h"
#include "support/compare.h"
#include "support/files.h"

namespace shflbw {
namespace {

using test::near;

TensorMap load_case(const std::string& name, Module& model) {
  TensorMap fixture = read_safetensors(test::fixture("pytorch/" + name + ".safetensors")).tensors;
  model.initialize(0);
  for (const auto& [key, variable] : model.learned_variables()) {
    variable.value().copy_from(fixture.at("weight." + key));
  }
  return fixture;
}

void expect_same_gradients(const Module& model, const Variable& logits, const TensorMap& fixture) {
  EXPECT_TRUE(near(logits.value(), fixture.at("logits"), 2e-5));
  const Variable loss = cross_entropy(logits, fixture.at("labels"), 0.1F);
  EXPECT_TRUE(near(loss.value(), fixture.at("loss")));
  loss.backward();
  int64_t in_fixture = 0;
  for (const auto& [key, tensor] : fixture) in_fixture += key.starts_with("grad.") ? 1 : 0;
  EXPECT_EQ(std::ssize(model.learned_variables()), in_fixture);
  for (const auto& [key, variable] : model.learned_variables()) {
    EXPECT_TRUE(near(variable.grad(), fixture.at("grad." + key), 1e-4)) << key;
  }
}

void expect_same_resnet(const std::string& name, ResNetConfig::Block block,
                        ResNetConfig::Stem stem) {
  ResNet model({.block = block,
                .depths = {2, 1},
                .widths = {4, 6},
                .stem = stem,
                .stem_width = 4,
                .classes = 5});
  const TensorMap fixture = load_case(name, model);
  const Tensor& images = fixture.at("images");
  expect_same_gradients(model, model.forward(images), fixture);
  for (const auto& named : model.parameters()) {
    if (named.item->is_learned()) continue;
    EXPECT_TRUE(near(named.item->value(), fixture.at("updated." + named.name))) << named.name;
  }
  model.set_training(false);
  EXPECT_TRUE(near(model.forward(images).value(), fixture.at("eval_logits")));
  model.pack(Kernels::kDense);
  EXPECT_TRUE(near(model.forward(images).value(), fixture.at("eval_logits")));

  test::mask_at_random(model, 1);
  const Tensor masked = model.forward(images).value();
  model.pack(Kernels::kSparse);
  EXPECT_TRUE(near(model.forward(images).value(), masked));
}

void expect_same_translator(const std::string& name, Seq2Seq& model) {
  const TensorMap fixture = load_case(name, model);
  const TokenBatch source{fixture.at("source"), fixture.at("source_lengths")};
  const TokenBatch target{fixture.at("target"), fixture.at("target_lengths")};
  expect_same_gradients(model, model.forward(source, target), fixture);
  model.pack(Kernels::kDense);
  EXPECT_TRUE(near(model.forward(source, target).value(), fixture.at("logits"), 2e-5));
}

TEST(PyTorchAgreement, BottleneckResNet) {
  expect_same_resnet("resnet_bottleneck", ResNetConfig::Block::kBottleneck,
                     ResNetConfig::Stem::kImageNet);
}

TEST(PyTorchAgreement, BasicResNet) {
  expect_same_resnet("resnet_basic", ResNetConfig::Block::kBasic, ResNetConfig::Stem::kSmall);
}

TEST(PyTorchAgreement, PostNormTransformer) {
  expect_same_translator("transformer_post_relu", *make_transformer(test::tiny_transformer()));
}

TEST(PyTorchAgreement, PreNormTransformerWithGelu) {
  TransformerConfig config = test::tiny_transformer();
  config.pre_norm = true;
  config.activation = Activation::kGelu;
  expect_same_translator("transformer_pre_gelu", *make_transformer(config));
}

TEST(PyTorchAgreement, MarianPositionsWithSwish) {
  TransformerConfig config = test::tiny_transformer();
  config.positions = TransformerConfig::Positions::kMarian;
  config.activation = Activation::kSwish;
  expect_same_translator("transformer_marian_swish", *make_transformer(config));
}

TEST(PyTorchAgreement, Gnmt) {
  expect_same_translator("gnmt", *make_gnmt(test::tiny_gnmt()));
}

TEST(FullSizeModels, HaveThePublishedParameterCounts) {
  EXPECT_EQ(ResNet({}).learned_count(), 25'557'032);
  EXPECT_EQ(make_transformer({})->learned_count(), 60'915'712);
  TransformerConfig big{.width = 1024, .ffn_width = 4096, .heads = 16};
  EXPECT_EQ(make_transformer(big)->learned_count(), 209'911'808);
  big.source_vocabulary = big.target_vocabulary = 33712;
  big.pre_norm = true;
  big.attention_bias = false;
  EXPECT_EQ(make_transformer(big)->learned_count(), 210'808'832);

  const auto gnmt = make_gnmt({});
  EXPECT_EQ(gnmt->learned_count(), 160'671'297);
  int64_t in_lstm_matrices = 0;
  for (const auto& weight : gnmt->weights()) {
    const bool is_lstm = weight.name.find(".weight_") != std::string::npos;
    if (is_lstm && weight.item->pruned_by_default())
      in_lstm_matrices += weight.item->value().size();
  }
  EXPECT_EQ(in_lstm_matrices, 92'274'688);
}

}  // namespace
}  // namespace shflbw
