// The three passes of a training convolution on oneDNN. Images stay channels-last; filters are
// reordered on each call, as they change at every step.

#include <map>
#include <tuple>

#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/cpu/onednn.h>

namespace shflbw::cpu {
namespace {

struct ConvDescriptors {
  explicit ConvDescriptors(const Convolution& conv)
      : input(describe_images(conv.input.shape())),
        output(describe_images(conv.output.shape())),
        stored_filters(describe_f32(conv.filters.shape(), FormatTag::oihw)),
        any_filters(describe_f32(conv.filters.shape(), FormatTag::any)),
        strides(2, conv.geometry.stride),
        padding(2, conv.geometry.padding) {}

  dnnl::convolution_forward::primitive_desc forward() const {
    return {{dnnl::prop_kind::forward_training, dnnl::algorithm::convolution_direct, input,
             any_filters, output, strides, padding, padding},
            onednn_engine()};
  }

  template <class Pass>
  typename Pass::primitive_desc backward() const {
    return {{dnnl::algorithm::convolution_direct, input, any_filters, output, strides, padding,
             padding},
            onednn_engine(),
            forward()};
  }

  MemoryDesc input;
  MemoryDesc output;
  MemoryDesc stored_filters;
  MemoryDesc any_filters;
  dnnl::memory::dims strides;
  dnnl::memory::dims padding;
};

enum class ConvPass : uint8_t { kForward, kBackwardInput, kBackwardFilters };

dnnl::memory wrap(const MemoryDesc& desc, const Tensor& tensor) {
  return {desc, onednn_engine(), tensor.raw()};
}

class ConvPlan {
 public:
  ConvPlan(ConvPass pass, const Convolution& conv) : pass_(pass), descs_(conv) {
    if (pass == ConvPass::kForward) {
      const auto desc = descs_.forward();
      primitive_ = dnnl::convolution_forward(desc);
      blocked_filters_ = desc.weights_desc();
    } else if (pass == ConvPass::kBackwardInput) {
      const auto desc = descs_.backward<dnnl::convolution_backward_data>();
      primitive_ = dnnl::convolution_backward_data(desc);
      blocked_filters_ = desc.weights_desc();
    } else {
      const auto desc = descs_.backward<dnnl::convolution_backward_weights>();
      primitive_ = dnnl::convolution_backward_weights(desc);
      blocked_filters_ = desc.diff_weights_desc();
    }
    const bool writes_filters = pass == ConvPass::kBackwardFilters;
    reorder_ = dnnl::reorder(dnnl::reorder::primitive_desc(
        onednn_engine(), writes_filters ? blocked_filters_ : descs_.stored_filters, onednn_engine(),
        writes_filters ? descs_.stored_filters : blocked_filters_));
  }

  void run(const Convolution& conv) const {
    const Tensor scratch = Tensor::empty({static_cast<int64_t>(blocked_filters_.get_size())},
                                         Device::kCpu, DType::kU8);
    dnnl::memory blocked = wrap(blocked_filters_, scratch);
    dnnl::memory stored = wrap(descs_.stored_filters, conv.filters);
    const dnnl::memory input = wrap(descs_.input, conv.input);
    const dnnl::memory output = wrap(descs_.output, conv.output);
    dnnl::stream& stream = onednn_stream();
    if (pass_ == ConvPass::kBackwardFilters) {
      primitive_.execute(
          stream,
          {{DNNL_ARG_SRC, input}, {DNNL_ARG_DIFF_WEIGHTS, blocked}, {DNNL_ARG_DIFF_DST, output}});
      reorder_.execute(stream, blocked, stored);
      return;
    }
    reorder_.execute(stream, stored, blocked);
    const bool forward = pass_ == ConvPass::kForward;
    primitive_.execute(stream, {{forward ? DNNL_ARG_SRC : DNNL_ARG_DIFF_SRC, input},
                                {DNNL_ARG_WEIGHTS, blocked},
                                {forward ? DNNL_ARG_DST : DNNL_ARG_DIFF_DST, output}});
  }

 private:
  ConvPass pass_;
  ConvDescriptors descs_;
  MemoryDesc blocked_filters_;
  dnnl::primitive primitive_;
  dnnl::reorder reorder_;
};

void run_pass(ConvPass pass, const Convolution& conv) {
  constexpr size_t kMostPlans = 1024;
  // A primitive is built for one thread count.
  using Key = std::tuple<ConvPass, ConvGeometry, Shape, int64_t, int>;
  thread_local std::map<Key, ConvPlan> plans;
  if (plans.size() > kMostPlans) plans.clear();
  const Key key{pass, conv.geometry, conv.input.shape(), conv.filters.dim(0), thread_count()};
  plans.try_emplace(key, pass, conv).first->second.run(conv);
}

}  // namespace

void conv_forward(const Convolution& conv) {
  run_pass(ConvPass::kForward, conv);
}

void conv_backward_input(const Convolution& conv) {
  run_pass(ConvPass::kBackwardInput, conv);
}

void conv_backward_filters(const Convolution& conv) {
  run_pass(ConvPass::kBackwardFilters, conv);
}

}  // namespace shflbw::cpu
