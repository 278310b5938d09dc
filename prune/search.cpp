#include <algorithm>
#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/prune/search.h>
#include <shflbw/prune/search/grouping.h>
#include <shflbw/prune/search/selection.h>

namespace shflbw {
namespace {

using RowOrder = std::vector<int32_t>;
using prune::GroupingProblem;

/// Bounds the rows x groups table of a search. Taller matrices are grouped a slab at a time.
constexpr double kMostAffinities = 1 << 26;

Mask mask_without_columns(const Tensor& scores, const MaskSpec& spec) {
  const int64_t vector = spec.group_rows();
  return {spec.pattern, scores.dim(0), scores.dim(1), vector,
          natural_row_order(scores.dim(0), vector)};
}

Mask entry_mask(const Tensor& ranks, const MaskSpec& spec) {
  Mask mask = mask_without_columns(ranks, spec);
  mask.keep =
      prune::keep_best(std::span(ranks.data(), ranks.size()),
                       prune::kept_budget(ranks.size(), spec.sparsity), [](int64_t) { return 1; });
  return mask;
}

/// Ranks the two best of every four neighbours above all other entries. A sparsity on the way to
/// 0.5 then prunes only what 2:4 will.
Tensor two_of_four_ranks(const Tensor& scores) {
  Tensor ranks = scores.clone();
  const int64_t columns = scores.dim(1);
  for (int64_t row = 0; row < scores.dim(0); ++row) {
    const float* values = scores.data() + row * columns;
    for (int64_t column = 0; column < columns; ++column) {
      const int64_t first = column / 4 * 4;
      int ahead = 0;
      for (int64_t rival = first; rival < std::min(first + 4, columns); ++rival) {
        ahead += rival < column ? values[rival] >= values[column] : values[rival] > values[column];
      }
      if (ahead >= 2) ranks.data()[row * columns + column] = -1 / std::abs(values[column]);
    }
  }
  return ranks;
}

/// Keeps the best tiles, `width` columns wide, of the groups of `order` under one threshold. Tiles
/// compete by their mean score, which is fair to the smaller ones at the edges.
Mask tile_mask(const Tensor& scores, const MaskSpec& spec, const RowOrder& order, int64_t width) {
  Mask mask = mask_without_columns(scores, spec);
  std::ranges::copy(order, mask.row_order.begin());
  const int64_t across = ceil_div(mask.columns, width);
  const auto tile_of = [&](int64_t i) {
    return i / mask.columns * across + i % mask.columns / width;
  };
  const auto width_of = [&](int64_t tile) {
    return std::min(width, mask.columns - tile % across * width);
  };

  const std::vector<float> vector_means = prune::group_means(scores, order, spec.vector);
  std::vector<double> sums(mask.groups() * across);
  for (int64_t i = 0; i < std::ssize(vector_means); ++i) sums[tile_of(i)] += vector_means[i];
  std::vector<float> means(sums.size());
  for (int64_t tile = 0; tile < std::ssize(sums); ++tile) {
    means[tile] = static_cast<float>(sums[tile] / static_cast<double>(width_of(tile)));
  }

  const std::vector<uint8_t> kept = prune::keep_best(
      means, prune::kept_budget(scores.size(), spec.sparsity),
      [&](int64_t tile) { return mask.group_size(tile / across) * width_of(tile); });
  mask.keep.resize(vector_means.size());
  for (int64_t i = 0; i < std::ssize(mask.keep); ++i) mask.keep[i] = kept[tile_of(i)];
  return mask;
}

/// Sorts the rows of each group, and the full groups by their first row: equal groupings become
/// equal masks, and kernels write their output in a more regular order.
RowOrder in_canonical_order(const RowOrder& order, int64_t vector) {
  std::vector<RowOrder> groups;
  for (int64_t first = 0; first < std::ssize(order); first += vector) {
    groups.emplace_back(order.begin() + first,
                        order.begin() + std::min(first + vector, std::ssize(order)));
    std::ranges::sort(groups.back());
  }
  std::sort(groups.begin(), groups.begin() + std::ssize(order) / vector);
  RowOrder sorted;
  for (const RowOrder& group : groups) sorted.insert(sorted.end(), group.begin(), group.end());
  return sorted;
}

/// The listed rows, scaled so that the top score is 1.
Tensor gather_normalised(const Tensor& scores, std::span<const int32_t> rows) {
  const int64_t columns = scores.dim(1);
  Tensor gathered = Tensor::empty({std::ssize(rows), columns});
  for (int64_t i = 0; i < std::ssize(rows); ++i) {
    std::copy_n(scores.data() + rows[i] * columns, columns, gathered.data() + i * columns);
  }
  const std::span values(gathered.data(), gathered.size());
  if (const float top = std::ranges::max(values); top > 0) {
    for (float& value : values) value /= top;
  }
  return gathered;
}

/// Rearranges `order` by a grouping method.
RowOrder regroup(const Tensor& scores, const MaskSpec& spec, RowOrder order, bool warm,
                 RowOrder (*method)(const GroupingProblem&)) {
  const int64_t rows = scores.dim(0);
  const auto tallest = std::llround(std::sqrt(kMostAffinities * static_cast<double>(spec.vector)));
  const int64_t slab_rows = round_up(ceil_div(rows, ceil_div(rows, tallest)), spec.vector);
  for (int64_t first = 0; first + spec.vector < rows; first += slab_rows) {
    const RowOrder slab(order.begin() + first, order.begin() + std::min(first + slab_rows, rows));
    const RowOrder grouped =
        method({gather_normalised(scores, slab), spec.vector, spec.sparsity, spec.seed, warm});
    std::ranges::transform(grouped, order.begin() + first, [&](int32_t row) { return slab[row]; });
  }
  return in_canonical_order(order, spec.vector);
}

Mask shuffled_mask(const Tensor& scores, const MaskSpec& spec, const Mask* previous) {
  const int64_t rows = scores.dim(0);
  const RowOrder natural = natural_row_order(rows, 1);
  const auto mask_of = [&](const RowOrder& order) { return tile_mask(scores, spec, order, 1); };
  if (spec.final_sparsity > spec.sparsity) {
    MaskSpec last = spec;
    last.sparsity = spec.final_sparsity;
    return mask_of(shuffled_mask(scores, last, previous).row_order);
  }
  if (spec.vector == 1 || rows <= spec.vector || spec.sparsity == 0) return mask_of(natural);

  const bool warm = previous != nullptr && previous->pattern == Pattern::kShflBw &&
                    previous->rows == rows && previous->vector == spec.vector;
  RowOrder start = natural;
  if (warm) std::copy_n(previous->row_order.begin(), rows, start.begin());
  if (!warm || spec.search == Search::kKMeans) {
    start = regroup(scores, spec, start, warm, prune::kmeans_grouping);
  }
  if (spec.search == Search::kKMeans) return mask_of(start);

  Mask best = mask_of(natural);
  double best_share = kept_share(scores, best);
  for (const RowOrder& order :
       {start, regroup(scores, spec, start, warm, prune::refined_grouping)}) {
    Mask mask = mask_of(order);
    if (const double share = kept_share(scores, mask); share > best_share) {
      best = std::move(mask);
      best_share = share;
    }
  }
  return best;
}

void check_search(const Tensor& scores, const MaskSpec& spec) {
  require(scores.rank() == 2 && scores.size() > 0 && scores.device() == Device::kCpu,
          "scores must be a matrix on the host, not {}", scores.shape());
  require(spec.sparsity >= 0 && spec.sparsity < 1, "a sparsity of {} is not in [0, 1)",
          spec.sparsity);
  require(spec.vector > 0, "a vector cannot have {} rows", spec.vector);
  const std::span values(scores.data(), scores.size());
  if (!std::ranges::all_of(values, [](float value) { return std::isfinite(value); })) {
    fail_input("cannot rank weights that hold NaN or infinity");
  }
  require(std::ranges::min(values) >= 0, "scores cannot be negative");
}

}  // namespace

Tensor magnitude_scores(const Tensor& weight) {
  const Tensor host = as_matrix(weight.to(Device::kCpu).cast(DType::kF32));
  Tensor scores = Tensor::empty_like(host);
  std::transform(host.data(), host.data() + host.size(), scores.data(),
                 [](float value) { return std::abs(value); });
  return scores;
}

Mask search_mask(const Tensor& scores, const MaskSpec& spec, const Mask* previous) {
  check_search(scores, spec);
  switch (spec.pattern) {
    case Pattern::kShflBw:
      return shuffled_mask(scores, spec, previous);
    case Pattern::kVector:
      return tile_mask(scores, spec, natural_row_order(scores.dim(0), 1), 1);
    case Pattern::kBlock:
      return tile_mask(scores, spec, natural_row_order(scores.dim(0), 1), spec.vector);
    case Pattern::kUnstructured:
      return entry_mask(scores, spec);
    case Pattern::kTwoOfFour:
      return entry_mask(two_of_four_ranks(scores), spec);
  }
  throw std::invalid_argument("unknown pattern");
}

double kept_share(const Tensor& scores, const Mask& mask) {
  require(scores.shape() == Shape{mask.rows, mask.columns}, "a {} x {} mask does not fit scores {}",
          mask.rows, mask.columns, scores.shape());
  const Tensor expanded = mask.expand();
  const uint8_t* keep = expanded.data<uint8_t>();
  const float* values = scores.data();
  double kept = 0;
  double total = 0;
  for (int64_t i = 0; i < scores.size(); ++i) {
    kept += static_cast<double>(values[i]) * keep[i];
    total += values[i];
  }
  return total > 0 ? kept / total : 1;
}

}  // namespace shflbw
