#pragma once

// oneDNN 2.5 to 3.x. All that differs between those versions is in this file.

#include <new>

#include <oneapi/dnnl/dnnl.hpp>

#include <shflbw/core/cpu/address_space.h>
#include <shflbw/core/shape.h>

namespace shflbw::cpu {

/// Whatever oneDNN builds needs this, so here it throws std::bad_alloc if that could crash.
inline const dnnl::engine& onednn_engine() {
  if (!has_spare_address_space()) throw std::bad_alloc();
  static const dnnl::engine engine(dnnl::engine::kind::cpu, 0);
  return engine;
}

/// CPU streams run each primitive before returning, so nothing waits on this one.
inline dnnl::stream& onednn_stream() {
  thread_local dnnl::stream stream(onednn_engine());
  return stream;
}

using MemoryDesc = dnnl::memory::desc;
using FormatTag = dnnl::memory::format_tag;

inline MemoryDesc describe_f32(const Shape& dims, FormatTag tag) {
  return {dims, dnnl::memory::data_type::f32, tag};
}

/// For a `shape` [N, H, W, C]. oneDNN takes the extents as N, C, H, W whatever the format.
inline MemoryDesc describe_images(const Shape& shape, FormatTag tag = FormatTag::nhwc) {
  return describe_f32({shape[0], shape[3], shape[1], shape[2]}, tag);
}

/// What oneDNN needs to know of a convolution, in any pass. `bias` may be empty.
struct ConvProblem {
  MemoryDesc input;
  MemoryDesc filters;
  MemoryDesc bias;
  MemoryDesc output;
  dnnl::memory::dims strides;
  dnnl::memory::dims padding;
};

using ForwardDesc = dnnl::convolution_forward::primitive_desc;

inline ForwardDesc describe_forward(const ConvProblem& conv, dnnl::prop_kind purpose,
                                    const dnnl::primitive_attr& attributes = {}) {
  const auto& [input, filters, bias, output, strides, padding] = conv;
  constexpr auto kDirect = dnnl::algorithm::convolution_direct;
#if DNNL_VERSION_MAJOR >= 3
  return {onednn_engine(), purpose, kDirect, input,   filters,   bias,
          output,          strides, padding, padding, attributes};
#else
  return {{purpose, kDirect, input, filters, bias, output, strides, padding, padding},
          attributes,
          onednn_engine()};
#endif
}

/// `Pass` is dnnl::convolution_backward_data or dnnl::convolution_backward_weights.
template <class Pass>
typename Pass::primitive_desc describe_backward(const ConvProblem& conv) {
  const auto& [input, filters, bias, output, strides, padding] = conv;
  constexpr auto kDirect = dnnl::algorithm::convolution_direct;
  const ForwardDesc hint = describe_forward(conv, dnnl::prop_kind::forward_training);
#if DNNL_VERSION_MAJOR >= 3
  return {onednn_engine(), kDirect, input, filters, output, strides, padding, padding, hint};
#else
  return {{kDirect, input, filters, output, strides, padding, padding}, onednn_engine(), hint};
#endif
}

inline dnnl::matmul::primitive_desc describe_matmul(const MemoryDesc& input,
                                                    const MemoryDesc& weights,
                                                    const MemoryDesc& output) {
#if DNNL_VERSION_MAJOR >= 3
  return {onednn_engine(), input, weights, output};
#else
  return {{input, weights, output}, onednn_engine()};
#endif
}

inline void append_activation(dnnl::post_ops& ops, dnnl::algorithm function, float alpha = 0) {
#if DNNL_VERSION_MAJOR >= 3
  ops.append_eltwise(function, alpha, 0);
#else
  ops.append_eltwise(1, function, alpha, 0);
#endif
}

/// Whether convolutions are fastest on images with channels in blocks of eight.
inline bool prefers_blocked_images() {
  return dnnl::get_effective_cpu_isa() == dnnl::cpu_isa::avx2;
}

}  // namespace shflbw::cpu
