#pragma once

// The two drivers, which stage the input, share the work among threads and call the inner loops.
// Both start each sum from the bias and add the columns in order, so a result does not depend on
// the driver, the other tokens or the thread count.

#include <shflbw/kernels/cpu/f32/division.h>
#include <shflbw/kernels/cpu/f32/strip_matrix.h>
#include <shflbw/kernels/cpu/window_plan.h>

namespace shflbw::cpu {

/// One call, with at least one token. The input and the residual are in the layouts that are read:
/// plain, or the weight's own panels. The residual's is the output's, unless that is plain.
struct FloatProduct {
  const Simd& simd;
  const StripMatrix& weight;
  const Activations& input;
  const Activations& residual;
  Activation activation;
  const Activations& output;
  const Context& context;

  bool is_plain() const {
    return input.layout.is_plain() && residual.layout.is_plain() && output.layout.is_plain();
  }
};

/// For a pointwise weight, with everything plain.
void multiply_few_tokens(const FloatProduct& product);

/// `window` is null for a pointwise weight, and otherwise the input is in panels.
void multiply_panels(const FloatProduct& product, const WindowPlan* window,
                     const Division& division);

}  // namespace shflbw::cpu
