#pragma once

#include <optional>
#include <string_view>
#include <vector>

#include <shflbw/core/tensor.h>

namespace shflbw {

enum class Pattern : uint8_t { kShflBw, kVector, kBlock, kUnstructured, kTwoOfFour };

/// "shfl-bw", "vector", "block", "unstructured" or "2:4".
std::string_view to_string(Pattern pattern);
std::optional<Pattern> pattern_named(std::string_view name);

/// The other patterns are accuracy baselines, evaluated as dense weights that hold zeros.
constexpr bool has_sparse_kernel(Pattern pattern) {
  return pattern != Pattern::kUnstructured && pattern != Pattern::kTwoOfFour;
}

/// A weight of any rank seen as M x K: its first extent, and the product of the others.
Tensor as_matrix(const Tensor& weight);

/// Which entries of an M x K weight stay. Rows form G = ceil(M / V) groups, and the rows of a group
/// keep the same columns. Patterns without groups have V = 1.
struct Mask {
  Pattern pattern = Pattern::kShflBw;
  int64_t rows = 0;
  int64_t columns = 0;
  int64_t vector = 1;
  /// [G * V]: the original row at each grouped position; -1 pads the end of the last group.
  std::vector<int32_t> row_order;
  /// [G, K]: 1 where a group keeps a column.
  std::vector<uint8_t> keep;

  int64_t groups() const { return ceil_div(rows, vector); }
  /// Real rows of a group: V for all but a short last one.
  int64_t group_size(int64_t group) const;
  /// Padding counts neither as kept nor as pruned.
  int64_t kept_count() const;
  double sparsity() const;
  /// u8 [M, K] on the host, in the original row order.
  Tensor expand() const;

  bool operator==(const Mask&) const = default;
};

/// The row order of unshuffled groups: 0 to rows - 1, then the padding.
std::vector<int32_t> natural_row_order(int64_t rows, int64_t vector);

}  // namespace shflbw
