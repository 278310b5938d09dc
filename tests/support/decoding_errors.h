#pragma once

// The CPU's decoding loops against their definitions, on seeded cases.

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>

#include <shflbw/core/cpu/decoding/decoding.h>

#include "support/random_layers.h"

namespace shflbw::test {

/// Counts NaN as the worst of errors.
inline double worse(double error, double other) {
  return std::isnan(other) ? std::numeric_limits<double>::infinity() : std::max(error, other);
}

/// The largest error of one head of one query.
inline double head_error(const cpu::AttentionRows& job, int64_t query, int64_t head) {
  const int64_t width = job.heads * job.head_width;
  const int64_t list = query / job.queries_per_list;
  const int64_t start = head * job.head_width;
  std::vector<double> mixed(job.head_width);
  double total = 0;
  for (int64_t s = 0; s < (job.slots != nullptr ? job.most_entries : job.lengths[list]); ++s) {
    const int64_t entry = list * job.most_entries + s;
    const int64_t at = (job.slots != nullptr ? job.slots[entry] : entry) * width + start;
    const float* own = job.queries + query * width + start;
    const double weight =
        std::exp(job.scale * std::inner_product(own, own + job.head_width, job.keys + at, 0.0));
    for (int64_t c = 0; c < job.head_width; ++c) mixed[c] += weight * job.values[at + c];
    total += weight;
  }
  double error = 0;
  for (int64_t c = 0; c < job.head_width; ++c)
    error = worse(
        error, std::abs(job.out[query * width + start + c] - (total > 0 ? mixed[c] / total : 0)));
  return error;
}

inline double random_attention_error(Random& random) {
  const int64_t heads = 1 + random.below(5);
  const int64_t head_width = 16 * (1 + random.below(4));
  const int64_t lists = 1 + random.below(4);
  const int64_t entries = 1 + random.below(40);
  const bool has_slots = random.below(2) == 0;
  const int64_t queries_per_list = has_slots ? 1 : 1 + random.below(5);
  const Tensor queries = draw_values(random, {lists * queries_per_list, heads * head_width});
  const Tensor keys = draw_values(random, {lists * entries, heads * head_width});
  const Tensor values = draw_values(random, keys.shape());
  const Tensor out = Tensor::empty_like(queries);
  std::vector<int32_t> slots(lists * entries);
  std::vector<int32_t> lengths(lists);
  for (int32_t& slot : slots) slot = static_cast<int32_t>(random.below(lists * entries));
  for (int32_t& length : lengths) length = static_cast<int32_t>(random.below(entries + 1));
  const cpu::AttentionRows job{queries.data(),
                               keys.data(),
                               values.data(),
                               heads,
                               head_width,
                               0.25,
                               queries_per_list,
                               entries,
                               has_slots ? slots.data() : nullptr,
                               lengths.data(),
                               out.data()};
  cpu::attend_rows(job, queries.rows());
  double error = 0;
  for (int64_t task = 0; task < queries.rows() * heads; ++task)
    error = worse(error, head_error(job, task / heads, task % heads));
  return error;
}

/// Infinite if a token is wrong. Scores tie often, and there may be fewer tokens than places.
inline double random_top_tokens_error(Random& random) {
  constexpr float kImpossible = -std::numeric_limits<float>::infinity();
  const int64_t vocabulary = 1 + random.below(random.below(2) == 0 ? 20 : 700);
  const int64_t count = 1 + random.below(random.below(2) == 0 ? 5 : 80);
  std::vector<float> logits(vocabulary);
  std::vector<float> penalties(vocabulary);
  std::vector<int32_t> allowed;
  double total = 0;
  for (int32_t id = 0; id < vocabulary; ++id) {
    logits[id] = static_cast<float>(random.below(200)) / 16;
    penalties[id] = random.below(4) == 0 ? kImpossible : 0;
    if (penalties[id] == 0) allowed.push_back(id);
    total += std::exp(double{logits[id]});
  }
  std::ranges::stable_sort(allowed, std::greater<>(), [&](int32_t id) { return logits[id]; });
  std::vector<int32_t> ids(count + 1);
  std::vector<float> logs(count + 1);
  cpu::pick_top_tokens(
      {logits.data(), penalties.data(), vocabulary, count, 0, ids.data(), logs.data()}, 1);
  double error = worse(0, std::abs(logs[count] - logits[0] + std::log(total)));
  for (int64_t rank = 0; rank < count; ++rank) {
    const bool is_filled = rank < std::ssize(allowed);
    if (is_filled ? ids[rank] != allowed[rank] : logs[rank] != kImpossible) return -kImpossible;
    if (is_filled) error = worse(error, std::abs(logs[rank] - logits[ids[rank]] + std::log(total)));
  }
  return error;
}

}  // namespace shflbw::test
