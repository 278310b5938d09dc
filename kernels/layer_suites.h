#pragma once

// The layer shapes of the Shfl-BW paper, which the benchmarks time.

#include <optional>
#include <string>
#include <vector>

#include <shflbw/kernels/conv_geometry.h>

namespace shflbw {

struct BenchCase {
  std::string name;
  /// Output features or channels.
  int64_t rows = 0;
  /// [N, K], or images [N, H, W, C].
  Shape input;
  std::optional<ConvGeometry> convolution;

  int64_t columns() const {
    return input.back() *
           (convolution ? convolution->kernel_height * convolution->kernel_width : 1);
  }
};

/// An M x K weight times N tokens.
BenchCase linear_case(int64_t m, int64_t n, int64_t k);

/// The linear layers of Transformer-big and of GNMT, with N at most `most_tokens`.
std::vector<BenchCase> transformer_suite(int64_t most_tokens);
std::vector<BenchCase> gnmt_suite(int64_t most_tokens);

/// The distinct convolutions of ResNet50 after its stem.
std::vector<BenchCase> resnet50_suite(int64_t batch_size);

}  // namespace shflbw
