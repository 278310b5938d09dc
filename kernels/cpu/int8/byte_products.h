#pragma once

// The two drivers of the int8 kernels. Sums of integers are exact, and both drivers scale them in
// the same steps, so a result does not depend on the driver, the other tokens or the thread count.

#include <shflbw/kernels/cpu/int8/byte_matrix.h>
#include <shflbw/kernels/cpu/int8/byte_window.h>
#include <shflbw/kernels/cpu/int8/rounder.h>

namespace shflbw::cpu {

/// What the drivers read of a packed weight.
struct ByteLayer {
  const ByteSimd& simd;
  const ByteMatrix& weight;
  const ByteWindow& window;
  const Rounder& input_rounder;
  const Rounder& output_rounder;
};

/// For a linear layer with everything plain, and without the norm.
void multiply_byte_tokens(const ByteLayer& layer, const Product& product, const Context& context);

/// One call of the kernel for batches, with at least one token.
struct ByteProduct {
  /// An input in f32 is that of a linear layer, and plain or in panels. The residual is in f32
  /// panels, or else laid out like an output that has no norm and no scale for each token.
  const Product& product;
  /// Null for an input in f32.
  const ByteWindow::Prepared* input_bytes;
  /// Null for an output in f32.
  const BytePanels* output_bytes;
  /// Whether that output's tokens are measured. Otherwise the terms include its scale.
  bool measures_output;
  RowTerms terms;
};

void multiply_byte_panels(const ByteLayer& layer, const ByteProduct& call, const Context& context);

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
