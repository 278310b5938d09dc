// The three passes of a training convolution on oneDNN. Images stay channels-last; filters are
// reordered on each call, as they change at every step.

#include <map>
#include <tuple>

#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/cpu/onednn.h>

namespace shflbw::cpu {
namespace {

/// With the filters in whatever layout oneDNN prefers.
ConvProblem problem_of(const Convolution& conv) {
  return {.input = describe_images(conv.input.shape()),
          .filters = describe_f32(conv.filters.shape(), FormatTag::any),
          .output = describe_images(conv.output.shape()),
          .strides = Shape(2, conv.geometry.stride),
          .padding = Shape(2, conv.geometry.padding)};
}

enum class ConvPass : uint8_t { kForward, kBackwardInput, kBackwardFilters };

dnnl::memory wrap(const MemoryDesc& desc, const Tensor& tensor) {
  return {desc, onednn_engine(), tensor.raw()};
}

class ConvPlan {
 public:
  ConvPlan(ConvPass pass, const Convolution& conv)
      : pass_(pass),
        problem_(problem_of(conv)),
        stored_filters_(describe_f32(conv.filters.shape(), FormatTag::oihw)) {
    if (pass == ConvPass::kForward) {
      const auto desc = describe_forward(problem_, dnnl::prop_kind::forward_training);
      primitive_ = dnnl::convolution_forward(desc);
      blocked_filters_ = desc.weights_desc();
    } else if (pass == ConvPass::kBackwardInput) {
      const auto desc = describe_backward<dnnl::convolution_backward_data>(problem_);
      primitive_ = dnnl::convolution_backward_data(desc);
      blocked_filters_ = desc.weights_desc();
    } else {
      const auto desc = describe_backward<dnnl::convolution_backward_weights>(problem_);
      primitive_ = dnnl::convolution_backward_weights(desc);
      blocked_filters_ = desc.diff_weights_desc();
    }
    const bool writes_filters = pass == ConvPass::kBackwardFilters;
    reorder_ = dnnl::reorder(dnnl::reorder::primitive_desc(
        onednn_engine(), writes_filters ? blocked_filters_ : stored_filters_, onednn_engine(),
        writes_filters ? stored_filters_ : blocked_filters_));
  }

  void run(const Convolution& conv) const {
    const Tensor scratch = Tensor::empty({static_cast<int64_t>(blocked_filters_.get_size())},
                                         Device::kCpu, DType::kU8);
    dnnl::memory blocked = wrap(blocked_filters_, scratch);
    dnnl::memory stored = wrap(stored_filters_, conv.filters);
    const dnnl::memory input = wrap(problem_.input, conv.input);
    const dnnl::memory output = wrap(problem_.output, conv.output);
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
  ConvProblem problem_;
  MemoryDesc stored_filters_;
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
