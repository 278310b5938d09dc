#pragma once

#include <oneapi/dnnl/dnnl.hpp>

#include <shflbw/core/shape.h>

namespace shflbw::cpu {

inline const dnnl::engine& onednn_engine() {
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

}  // namespace shflbw::cpu
