#pragma once

// How threads divide a product with many tokens. The tokens are cut into bands, and the threads of
// a band divide the weight's strips.

#include <vector>

#include <shflbw/kernels/cpu/f32/strip_matrix.h>
#include <shflbw/kernels/cpu/panels.h>

namespace shflbw::cpu {

/// One thread's work. Its tokens start at a multiple of the SIMD vector.
struct Share {
  Span tokens;
  Span strips;
};

struct Division {
  /// Together they cover each token and strip once.
  std::vector<Share> shares;
  /// Whether some band has several threads, so that none of them holds a token's whole output.
  bool splits_strips = false;

  int64_t bytes() const { return static_cast<int64_t>(std::span(shares).size_bytes()); }
};

/// The division among at most `most_threads` whose busiest thread ends first. Bands are never quite
/// equal, but each thread of a band stages the band's input again. `is_plain` says that none of the
/// product's tensors is in panels, so that a thread may lay its own panels from its first token.
Division divide_product(const StripMatrix& weight, const PanelGrid& grid, bool is_plain,
                        int most_threads);

}  // namespace shflbw::cpu
