#pragma once

#include <oneapi/dnnl/dnnl.hpp>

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

}  // namespace shflbw::cpu
