#pragma once

#include <shflbw/kernels/layer_suites.h>

namespace shflbw {

/// "M,N,K": an M x K weight times N tokens. Throws an InputError for anything else.
BenchCase parse_bench_shape(const std::string& text);

}  // namespace shflbw
