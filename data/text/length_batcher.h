#pragma once

#include <cstdint>
#include <vector>

namespace shflbw {

struct PairLengths {
  std::int32_t source = 0;
  std::int32_t target = 0;

  bool operator==(const PairLengths&) const = default;
};

/// Groups pairs of like lengths into batches. The shapes of the batches depend on the lengths
/// alone, so every epoch has the same number; an epoch changes their order, and which of the pairs
/// with equal lengths go where.
class LengthBatcher {
 public:
  using Batch = std::vector<std::int32_t>;

  /// A batch's pairs times its longest sentence is at most `max_tokens`. A longer pair goes alone.
  LengthBatcher(const std::vector<PairLengths>& lengths, std::int64_t max_tokens);

  std::int64_t batch_count() const { return std::ssize(batch_ends_); }
  /// Every index into `lengths` once; a function of the arguments alone.
  std::vector<Batch> batches(std::uint64_t seed, std::int64_t epoch) const;

 private:
  /// The pairs in order of length, in runs of equal lengths.
  std::vector<std::vector<std::int32_t>> runs_;
  std::vector<std::int64_t> batch_ends_;
};

}  // namespace shflbw
