#include <algorithm>
#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/core/ops/arithmetic.h>
#include <shflbw/layers/chain.h>
#include <shflbw/models/transformer_layers.h>

namespace shflbw {
namespace {

Tensor sinusoidal_positions(TransformerConfig::Positions convention, int64_t count, int64_t width) {
  const bool fairseq = convention == TransformerConfig::Positions::kFairseq;
  const int64_t half = width / 2;
  const auto steps = static_cast<double>(fairseq ? std::max<int64_t>(half - 1, 1) : half);
  Tensor table = Tensor::zeros({count, width});
  for (int64_t i = 0; i < half; ++i) {
    const double frequency = std::pow(1e4, -static_cast<double>(i) / steps);
    for (int64_t row = 0; row < count; ++row) {
      const double angle = static_cast<double>(fairseq ? row + 2 : row) * frequency;
      table.data()[row * width + i] = static_cast<float>(std::sin(angle));
      table.data()[row * width + half + i] = static_cast<float>(std::cos(angle));
    }
  }
  return table;
}

}  // namespace

TransformerLayer::TransformerLayer(const TransformerConfig& config, bool is_decoder)
    : config_(config) {
  const auto add_attention = [&](const char* name) {
    return &add_child<MultiHeadAttention>(name, config.width, config.heads, config.attention_bias,
                                          config.attention_dropout);
  };
  self_attention_ = add_attention("self_attn");
  self_norm_ = &add_child<LayerNorm>("self_attn_layer_norm", config.width);
  if (is_decoder) {
    source_attention_ = add_attention("encoder_attn");
    source_norm_ = &add_child<LayerNorm>("encoder_attn_layer_norm", config.width);
  }
  expand_ = &add_child<Linear>("fc1", config.width, config.ffn_width, config.ffn_bias);
  contract_ = &add_child<Linear>("fc2", config.ffn_width, config.width, config.ffn_bias);
  expand_->weight().readers().direct = {&contract_->weight()};
  feed_forward_norm_ = &add_child<LayerNorm>("final_layer_norm", config.width);
}

TransformerLayer::Source TransformerLayer::read_source(const Variable& encoded,
                                                       const Tensor& lengths) {
  return {source_attention_->project(encoded), lengths};
}

Variable TransformerLayer::forward(const Variable& x, const Tensor& lengths, const Source* source,
                                   Layout next_layout) {
  const bool causal = source != nullptr;
  const auto attend = [&](const Variable& input, const LayerEpilogue& merge) {
    return self_attention_->forward(input, self_attention_->project(input), lengths, causal, merge);
  };
  const auto attend_to_source = [&](const Variable& input, const LayerEpilogue& merge) {
    return source_attention_->forward(input, source->memory, source->lengths, false, merge);
  };
  return run_branches(x, attend, source != nullptr ? Branch(attend_to_source) : Branch(),
                      next_layout);
}

Variable TransformerLayer::encode(const Variable& x, const Tensor& lengths, Layout next_layout) {
  const auto attend = [&](const Variable& input, const LayerEpilogue& merge) {
    return self_attention_->read(input, self_attention_->project(input), lengths, merge);
  };
  return run_branches(x, attend, {}, next_layout);
}

Variable TransformerLayer::step(const Variable& x, KeyValuePool& pool, const Tensor& slots,
                                const Source& source, Layout next_layout) {
  const auto attend = [&](const Variable& input, const LayerEpilogue& merge) {
    return self_attention_->step(input, pool, slots, merge);
  };
  const auto attend_to_source = [&](const Variable& input, const LayerEpilogue& merge) {
    return source_attention_->read(input, source.memory, source.lengths, merge);
  };
  return run_branches(x, attend, attend_to_source, next_layout);
}

// The branch's last Linear applies `merge`, so a packed one adds the residual in its write-back.
Variable TransformerLayer::residual(const Variable& x, const LayerNorm& norm, const Branch& branch,
                                    Layout layout, Layout next_layout) const {
  const LayerEpilogue merge{
      .residual = x, .dropout = config_.dropout, .keep_layout = !layout.is_plain()};
  return config_.pre_norm ? branch(norm.forward(x, layout), merge)
                          : norm.forward(branch(x, merge), next_layout);
}

Variable TransformerLayer::run_branches(const Variable& x, const Branch& attend,
                                        const Branch& attend_to_source, Layout next_layout) {
  const auto feed_forward = [&](const Variable& input, const LayerEpilogue& merge) {
    const Variable hidden =
        expand_->forward(input, {.activation = config_.activation, .keep_layout = true});
    return contract_->forward(dropout(hidden, is_training() ? config_.activation_dropout : 0),
                              merge);
  };
  const Layout third = expand_->input_layout();
  const Layout second = attend_to_source ? source_attention_->input_layout() : third;
  Variable y = residual(x, *self_norm_, attend, input_layout(), second);
  if (attend_to_source) y = residual(y, *source_norm_, attend_to_source, second, third);
  return residual(y, *feed_forward_norm_, feed_forward, third, next_layout);
}

TransformerStack::TransformerStack(const TransformerConfig& config, std::shared_ptr<Weight> table,
                                   bool is_decoder)
    : config_(config), embedding_(add_child<Embedding>("embed_tokens", std::move(table))) {
  const int64_t count = is_decoder ? config.decoder_layers : config.encoder_layers;
  for (int64_t index = 0; index < count; ++index) {
    layers_.push_back(
        &add_child<TransformerLayer>(fmt::format("layers.{}", index), config, is_decoder));
  }
  if (config.pre_norm) final_norm_ = &add_child<LayerNorm>("layer_norm", config.width);
}

Variable TransformerStack::embed(const Tensor& ids, int64_t position) {
  const int64_t end = position + ids.dim(1);
  if (!positions_.defined() || positions_.dim(0) < end) {
    positions_ =
        sinusoidal_positions(config_.positions, std::max<int64_t>(2 * end, 128), config_.width);
  }
  positions_ = positions_.to(ids.device());
  const float scale = config_.scale_embeddings ? std::sqrt(static_cast<float>(config_.width)) : 1;
  return dropout(embedding_.forward(ids, scale, positions_.slice(position, end)),
                 is_training() ? config_.dropout : 0);
}

Variable TransformerStack::run(Variable x, Layout next_layout, const LayerCall& call) const {
  const auto layout_at = [&](size_t index) {
    return index < layers_.size() ? layers_[index]->input_layout() : next_layout;
  };
  if (!layout_at(0).is_plain()) x = to_input_layout(layout_at(0), x.value());
  x = run_chain(std::move(x), layers_.size(), [&](size_t index, const Variable& y) {
    return call(index, y, layout_at(index + 1));
  });
  return final_norm_ != nullptr ? final_norm_->forward(x, next_layout) : x;
}

}  // namespace shflbw
