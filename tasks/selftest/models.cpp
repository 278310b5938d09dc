#include <shflbw/core/ops/loss.h>
#include <shflbw/core/random.h>
#include <shflbw/models/gnmt.h>
#include <shflbw/models/resnet.h>
#include <shflbw/models/transformer.h>
#include <shflbw/optim/optimizer.h>
#include <shflbw/prune/search.h>
#include <shflbw/tasks/selftest/selftest.h>

namespace shflbw::selftest {
namespace {

constexpr int64_t kClasses = 19;

/// A tiny model with one batch.
struct Specimen {
  std::string name;
  std::function<std::unique_ptr<Module>()> make;
  std::function<Variable(Module&)> forward;
  /// Logits, by the path that evaluation takes.
  std::function<std::vector<Tensor>(Module&)> evaluate;
  std::vector<int32_t> labels;
};

Specimen resnet_specimen(uint64_t seed) {
  const auto forward = [images = Random(seed).normal_tensor({3, 16, 12, 3})](Module& model) {
    return dynamic_cast<ResNet&>(model).forward(images.to(model.device()));
  };
  return {"resnet",
          [] {
            return std::make_unique<ResNet>(ResNetConfig{
                .depths = {1, 1}, .widths = {8, 8}, .stem_width = 8, .classes = kClasses});
          },
          forward,
          [=](Module& model) { return std::vector{forward(model).value()}; },
          {4, 0, 18}};
}

Specimen translation_specimen(std::string name, std::function<std::unique_ptr<Module>()> make) {
  const TokenBatch source = TokenBatch::from({{3, 9, 4, 2}, {7, 2}});
  const TokenBatch target = TokenBatch::from({{1, 5, 6}, {1, 18}});
  const auto forward = [=](Module& model) {
    return dynamic_cast<Seq2Seq&>(model).forward(source.to(model.device()),
                                                 target.to(model.device()));
  };
  // As in beam search: hypotheses branch, and then a sentence ends.
  const auto decode = [=](Module& model) {
    const auto decoder = dynamic_cast<Seq2Seq&>(model).start_decoding(source.to(model.device()));
    std::vector<Tensor> logits = {decoder->step({1, 1}).logits};
    decoder->reorder({0, 0, 1, 1}, {0, 1});
    logits.push_back(decoder->step({5, 6, 7, 8}).logits);
    decoder->reorder({3, 2}, {1});
    logits.push_back(decoder->step({9, 10}).logits);
    return logits;
  };
  return {std::move(name), std::move(make), forward, decode, {5, 6, 2, 18, 2, -1}};
}

/// One model's way through training and pruning on one device.
class Life {
 public:
  Life(const Specimen& specimen, uint64_t seed) : specimen_(specimen), seed_(seed) {}

  /// Returns the losses and all parameters. It prunes to `masks`, which it finds if they are empty:
  /// a search of its own could break a near tie the other way.
  std::vector<Tensor> train_and_prune(Device device, std::vector<Mask>& masks) {
    model_ = specimen_.make();
    model_->initialize(seed_);
    model_->move_to(device);
    Optimizer optimizer({}, model_->learned_variables());
    std::vector<Tensor> results = {take_step(optimizer), take_step(optimizer)};
    const auto weights = model_->weights();
    for (size_t i = 0; i < weights.size(); ++i) {
      if (i == masks.size()) {
        masks.push_back(search_mask(magnitude_scores(weights[i].item->value()),
                                    {.vector = 4, .sparsity = 0.5, .search = Search::kKMeans}));
      }
      weights[i].item->set_mask(masks[i]);
    }
    results.push_back(take_step(optimizer));
    for (const auto& parameter : model_->parameters()) results.push_back(parameter.item->value());
    return results;
  }

  /// Without kernels, through the ops of training.
  std::vector<Tensor> evaluate(std::optional<Kernels> kernels) const {
    if (!model_) return {};
    const NoGrad no_grad;
    model_->set_training(false);
    if (kernels) model_->pack(*kernels);
    return specimen_.evaluate(*model_);
  }

 private:
  Tensor take_step(Optimizer& optimizer) const {
    dropout_random() = Random(seed_);
    const Tensor labels = Tensor::from(specimen_.labels).to(model_->device());
    const Variable loss = cross_entropy(specimen_.forward(*model_), labels, 0.1F);
    loss.backward();
    for (const auto& weight : model_->weights()) weight.item->mask_gradient();
    optimizer.clip_gradients(1);
    optimizer.step(0.1);
    optimizer.clear_gradients();
    for (const auto& weight : model_->weights()) weight.item->mask_value();
    return loss.value();
  }

  const Specimen& specimen_;
  uint64_t seed_;
  std::unique_ptr<Module> model_;
};

void check_model(Checks& checks, Device device, const Specimen& specimen, uint64_t seed) {
  Life reference(specimen, seed);
  Life life(specimen, seed);
  std::vector<Mask> masks;
  checks.run(specimen.name + " training", 2e-3, "", [&] {
    const auto expected =
        on_reference([&](Device cpu) { return reference.train_and_prune(cpu, masks); });
    return worst_error(life.train_and_prune(device, masks), expected);
  });
  const auto expected = on_reference([&](Device) { return reference.evaluate(std::nullopt); });
  for (const Kernels kernels : {Kernels::kSparse, Kernels::kDense}) {
    checks.run(specimen.name + (kernels == Kernels::kSparse ? " sparse" : " dense"),
               device == Device::kCpu ? 2e-3 : 1e-2, "",
               [&] { return worst_error(life.evaluate(kernels), expected); });
  }
}

}  // namespace

void check_models(Checks& checks, Device device, uint64_t seed) {
  const ScopedPrecision precision({GpuPrecision::Training::kF32, DType::kF16});
  const auto transformer = [] {
    return make_transformer({.source_vocabulary = kClasses,
                             .target_vocabulary = kClasses,
                             .width = 16,
                             .ffn_width = 24,
                             .heads = 2,
                             .encoder_layers = 1,
                             .decoder_layers = 1});
  };
  const auto gnmt = [] {
    return make_gnmt({.vocabulary = kClasses,
                      .width = 8,
                      .layers = 3,
                      .init_range = 0.5,
                      .embedding_init_range = 1});
  };
  check_model(checks, device, resnet_specimen(seed), seed);
  check_model(checks, device, translation_specimen("transformer", transformer), seed);
  check_model(checks, device, translation_specimen("gnmt", gnmt), seed);
}

}  // namespace shflbw::selftest
