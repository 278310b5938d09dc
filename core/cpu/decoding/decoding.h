#pragma once

// The CPU's own forms of the two ops that take most of a decoder's time between its layers. Their
// functors in core/ops/ spend it on reducing short vectors. A row's result depends on no other row.

#include <shflbw/core/shape.h>

namespace shflbw::cpu {

/// Attention of single queries over rows of a pool. All rows are `heads` times `head_width` wide.
struct AttentionRows {
  const float* queries;
  const float* keys;
  const float* values;
  int64_t heads;
  int64_t head_width;
  float scale;
  /// So many queries in a row have the same list of entries.
  int64_t queries_per_list;
  /// List i has `most_entries` slots from slots[i * most_entries]. Without slots, it is the
  /// lengths[i] rows of the pool from that index.
  int64_t most_entries;
  const int32_t* slots;
  const int32_t* lengths;
  float* out;
};

/// Whether heads of this width fill the SIMD vectors, as attend_rows needs.
bool can_attend(int64_t head_width);
void attend_rows(const AttentionRows& job, int64_t queries);

/// As in core/ops/top_tokens.h.
struct TopTokenRows {
  const float* logits;
  const float* penalties;
  int64_t vocabulary;
  int64_t count;
  int32_t always;
  int32_t* ids;
  float* log_probabilities;
};

void pick_top_tokens(const TopTokenRows& job, int64_t rows);

}  // namespace shflbw::cpu
