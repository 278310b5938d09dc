#pragma once

#include <shflbw/kernels/layer_suites.h>

namespace shflbw {

/// "M,N,K": an M x K weight times N tokens. Throws an InputError for anything else.
BenchCase parse_bench_shape(const std::string& text);

/// For a weight of 2 or 4 dimensions whose model is unknown: so many sentences of 128 tokens, or
/// pictures of 14 x 14 under a filter of stride 1.
BenchCase case_for_weight(const std::string& name, const Shape& shape, int64_t batch_size);

}  // namespace shflbw
