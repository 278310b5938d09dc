#pragma once

// The two drivers of the int8 kernels. Sums of integers are exact, and both drivers scale them in
// the same steps, so a result does not depend on the driver, the other tokens or the thread count.

#include <shflbw/core/sparse/int8/byte_matrix.h>
#include <shflbw/core/sparse/int8/byte_window.h>

namespace shflbw::cpu {

/// Plain tokens [..., K], at least one, to plain results.
Tensor multiply_byte_tokens(const ByteSimd& simd, const ByteMatrix& weight, const Tensor& input,
                            const Epilogue& epilogue);

/// One call of the kernel for batches, with at least one token.
struct ByteProduct {
  const ByteSimd& simd;
  const ByteMatrix& weight;
  const ByteWindow& window;
  /// As the window has prepared it.
  const ByteInput& input;
  /// Undefined, or laid out like the output, or in f32 panels for an output of bytes.
  const Tensor& residual;
  /// Scales the residual's bytes or floats to the units of the output.
  float residual_factor;
  Activation activation;
  RowTerms terms;
  /// Plain, in f32 panels or in bytes.
  const Tensor& output;
};

void multiply_byte_panels(const ByteProduct& product);

/// Where a thread's share starts or ends. Work runs through the strips of one panel after another.
struct PanelAndStrip {
  int64_t panel = 0;
  int64_t strip = 0;

  auto operator<=>(const PanelAndStrip&) const = default;
};

/// The ends of nearly equal shares for at most `most_threads`, from the start to the very end.
std::vector<PanelAndStrip> divide_byte_product(const ByteMatrix& weight, const PanelGrid& grid,
                                               int most_threads);

}  // namespace shflbw::cpu
