#pragma once

// The steps of attention. Queries are [B, T, D], keys and values [B, S, D], and weights
// [B, heads, T, S]; head h owns the h-th slice of D.

#include <shflbw/core/autograd.h>

namespace shflbw {

/// Dot products, divided by the square root of a head's width.
Variable attention_scores(const Variable& queries, const Variable& keys, int64_t heads);

/// The softmax over each sentence's first `lengths` (i32 [B]) keys; the others get weight 0. If
/// `causal`, query t also sees no key after t.
Variable masked_softmax(const Variable& scores, const Tensor& lengths, bool causal);

/// The weighted sums of the values, as [B, T, D].
Variable attend(const Variable& weights, const Variable& values);

/// All three steps over each sentence's first `lengths` keys, without gradients. Like
/// the two below, on a GPU it is one kernel, whose result has the layout of the queries.
Tensor attend_within(const Tensor& queries, const Tensor& keys, const Tensor& values,
                     const Tensor& lengths, int64_t heads);

/// All three steps for one new query a row, without gradients. Keys and values are pools [P, D],
/// and row r attends to the entries slots[r] (i32 [R, S]). Beam search reorders the slots and so
/// never moves the cache.
Tensor attend_to_slots(const Tensor& queries, const Tensor& keys, const Tensor& values,
                       const Tensor& slots, int64_t heads);

/// The keys and values of every token decoded so far.
class KeyValuePool {
 public:
  /// Adds one entry for each row of `keys` and `values`, and does attend_to_slots. Slots are
  /// numbered in the order of arrival. Of the new entries, a row may see only its own.
  Tensor append_and_attend(const Tensor& queries, const Tensor& keys, const Tensor& values,
                           const Tensor& slots, int64_t heads);

 private:
  /// Each is [capacity, D], in 16 bits if a GPU's packed kernels made the entries.
  Tensor keys_;
  Tensor values_;
  int64_t size_ = 0;
};

}  // namespace shflbw
