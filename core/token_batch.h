#pragma once

#include <vector>

#include <shflbw/core/tensor.h>

namespace shflbw {

using TokenIds = std::vector<int32_t>;

/// Sentences padded on the right. Only `lengths` tells padding from text, so a vocabulary needs no
/// pad token.
struct TokenBatch {
  Tensor ids;      // i32 [B, T]
  Tensor lengths;  // i32 [B]

  /// Builds a host batch. Model inputs pad with any valid id, labels with -1.
  static TokenBatch from(const std::vector<TokenIds>& sentences, int32_t padding = 0);

  TokenBatch to(Device device) const { return {ids.to(device), lengths.to(device)}; }
};

}  // namespace shflbw
