// Raises the kept score by annealing. A round lifts a few rows out of every group, estimates from
// the rows that remain how likely each group is to keep each column, and seats the lifted rows
// where most of their score would survive. Lifting them first matters: a row left in its group has
// voted for that group's columns, and would never move.

#include <algorithm>
#include <cmath>
#include <numeric>

#include <shflbw/core/random.h>
#include <shflbw/prune/parallel.h>
#include <shflbw/prune/search/assignment.h>
#include <shflbw/prune/search/grouping.h>
#include <shflbw/prune/search/selection.h>
#include <shflbw/prune/stop_check.h>

namespace shflbw::prune {
namespace {

/// How freely rows move.
struct Heat {
  /// The share of each group that a round lifts.
  double lifted;
  /// The half-width of the soft threshold, in standard errors of a vector's mean score.
  double softness;
};

constexpr Heat kHot{0.25, 1.2};
constexpr Heat kCold{0.06, 0.7};
/// Where on the way from hot to cold a warm start joins.
constexpr double kWarmProgress = 0.8;

// A sweep lifts as many rows as there are. Large layers get fewer sweeps.
constexpr int64_t kFewestSweeps = 64;
constexpr int64_t kMostSweeps = 120;
constexpr int64_t kSweptEntriesBudget = int64_t{1} << 28;
constexpr int64_t kSweepsPerMeasurement = 4;
constexpr float kAffinityTolerance = 0.005F;

// For each sweep the groups of a tall matrix are dealt into pools that trade rows among themselves,
// which keeps the cost linear in the rows and gives threads independent work.
constexpr int64_t kSmallestPool = 48;
constexpr int64_t kLargestPool = 256;

Heat heat_at(double progress) {
  return {std::lerp(kHot.lifted, kCold.lifted, progress),
          std::lerp(kHot.softness, kCold.softness, progress)};
}

class Annealer {
 public:
  explicit Annealer(const GroupingProblem& problem)
      : problem_(problem),
        order_(natural_row_order(problem.rows(), 1)),
        random_(derive_seed(problem.seed, "refine")) {
    measure();
    variation_ = relative_deviation();
  }

  const std::vector<int32_t>& order() const { return order_; }
  double kept_score() const { return kept_score_; }
  bool keeps_everything() const { return threshold_ == 0; }

  void sweep(Heat heat) {
    const auto vector = static_cast<double>(problem_.vector);
    const int64_t lifted = std::max<int64_t>(1, std::llround(heat.lifted * vector));
    const double width = heat.softness * variation_ * threshold_ / std::sqrt(vector);
    const std::vector<std::vector<int32_t>> pools = deal_pools();
    const uint64_t seed = random_.bits();
    run_jobs(std::ssize(pools), [&](int64_t pool) {
      Random random(derive_seed(seed, pool));
      for (int64_t done = 0; done < problem_.vector; done += lifted) {
        reseat(pools[pool], lifted, std::max(static_cast<float>(width), 1e-30F), random);
      }
    });
  }

  /// Recomputes the sums, the threshold and the kept score from the order.
  void measure() {
    const int64_t columns = problem_.columns();
    sums_ = group_means(problem_.scores, order_, problem_.vector);
    threshold_ = kth_largest(sums_, kept_budget(std::ssize(sums_), problem_.sparsity));
    // Counting what exceeds the threshold, plus the threshold for each kept entry, is exact for
    // ties and for a short group.
    kept_score_ =
        threshold_ * (1 - problem_.sparsity) * static_cast<double>(problem_.scores.size());
    for (int64_t group = 0; group < problem_.groups(); ++group) {
      const auto size = static_cast<float>(problem_.group_size(group));
      for (float& value : std::span(sums_).subspan(group * columns, columns)) {
        kept_score_ += size * std::max(0.F, value - threshold_);
        value *= size;
      }
    }
  }

 private:
  std::vector<std::vector<int32_t>> deal_pools() {
    const int64_t count = problem_.groups();
    std::vector<int32_t> groups = natural_row_order(count, 1);
    random_.shuffle(groups);
    std::vector<std::vector<int32_t>> pools(
        std::max<int64_t>(count >= 2 * kSmallestPool ? 2 : 1, ceil_div(count, kLargestPool)));
    for (size_t i = 0; i < groups.size(); ++i) pools[i % pools.size()].push_back(groups[i]);
    return pools;
  }

  /// How far scores lie from the mean of their vector, relative to the scores.
  double relative_deviation() const {
    const int64_t columns = problem_.columns();
    double deviation = 0;
    for (int64_t position = 0; position < problem_.rows(); ++position) {
      const int64_t group = position / problem_.vector;
      const float share = 1 / static_cast<float>(problem_.group_size(group));
      const float* scores = problem_.scores.data() + order_[position] * columns;
      for (int64_t column = 0; column < columns; ++column) {
        deviation += std::abs(scores[column] - share * sums_[group * columns + column]);
      }
    }
    return deviation / std::accumulate(sums_.begin(), sums_.end(), 0.0);
  }

  void add_row(int64_t group, int32_t row, float sign) {
    const int64_t columns = problem_.columns();
    const float* scores = problem_.scores.data() + row * columns;
    float* sums = sums_.data() + group * columns;
    for (int64_t column = 0; column < columns; ++column) sums[column] += sign * scores[column];
  }

  /// Takes `count` random rows out of a group's sums, and moves them to its first positions.
  void lift(int64_t group, int64_t count, Random& random, std::vector<int32_t>& lifted) {
    int32_t* rows = order_.data() + group * problem_.vector;
    for (int64_t i = 0; i < count; ++i) {
      std::swap(rows[i], rows[i + random.below(problem_.group_size(group) - i)]);
      add_row(group, rows[i], -1);
      lifted.push_back(rows[i]);
    }
  }

  /// From -1 for a column that the group's `remaining` rows would surely prune to 1 for a kept one.
  void write_profile(int64_t group, int64_t remaining, float width, float* profile) const {
    const int64_t columns = problem_.columns();
    if (remaining == 0) {
      std::fill_n(profile, columns, -1.F);
      return;
    }
    const float* sums = sums_.data() + group * columns;
    const float slope = 1 / (static_cast<float>(remaining) * width);
    const float offset = threshold_ / width;
    for (int64_t column = 0; column < columns; ++column) {
      const float margin = sums[column] * slope - offset;
      profile[column] = std::min(1.F, std::max(-1.F, margin));
    }
  }

  /// A last group of one row has no others to judge by: that row keeps what tops the threshold.
  /// Profiles run from -1 to 1, so what is kept counts twice.
  float worth_alone(int32_t row) const {
    const float* scores = problem_.scores.data() + row * problem_.columns();
    return std::accumulate(
        scores, scores + problem_.columns(), 0.F,
        [this](float sum, float score) { return sum + 2 * std::max(0.F, score - threshold_); });
  }

  /// One round among the groups of `pool`.
  void reseat(const std::vector<int32_t>& pool, int64_t count, float width, Random& random) {
    const Tensor profiles = Tensor::empty({std::ssize(pool), problem_.columns()});
    std::vector<int64_t> seats(pool.size());
    std::vector<int32_t> lifted;
    for (int64_t i = 0; i < std::ssize(pool); ++i) {
      const int64_t size = problem_.group_size(pool[i]);
      seats[i] = ceil_div(count * size, problem_.vector);
      lift(pool[i], seats[i], random, lifted);
      write_profile(pool[i], size - seats[i], width, profiles.data() + i * problem_.columns());
    }
    const Tensor affinity = row_affinities(problem_.scores, lifted, profiles);
    for (int64_t i = 0; i < std::ssize(pool); ++i) {
      if (problem_.group_size(pool[i]) > 1) continue;
      for (int64_t row = 0; row < std::ssize(lifted); ++row) {
        affinity.data()[row * std::ssize(pool) + i] += worth_alone(lifted[row]);
      }
    }
    const std::vector<int32_t> seated = assign_rows(affinity, seats, kAffinityTolerance);
    auto next = seated.begin();
    for (int64_t i = 0; i < std::ssize(pool); ++i) {
      for (int32_t& row : std::span(order_).subspan(pool[i] * problem_.vector, seats[i])) {
        row = lifted[*next++];
        add_row(pool[i], row, 1);
      }
    }
  }

  const GroupingProblem& problem_;
  std::vector<int32_t> order_;
  Random random_;
  /// [G, K]: each vector's score.
  std::vector<float> sums_;
  /// The mean score of the weakest kept vector.
  float threshold_ = 0;
  double kept_score_ = 0;
  double variation_ = 0;
};

}  // namespace

std::vector<int32_t> refined_grouping(const GroupingProblem& problem) {
  const int64_t sweeps =
      std::clamp(kSweptEntriesBudget / problem.scores.size(), kFewestSweeps, kMostSweeps);
  const int64_t first =
      problem.warm ? std::llround(kWarmProgress * static_cast<double>(sweeps)) : 0;
  Annealer annealer(problem);
  std::vector<int32_t> order = annealer.order();
  double best = annealer.kept_score();
  for (int64_t sweep = first; sweep < sweeps && !annealer.keeps_everything(); ++sweep) {
    StopCheck::poll();
    annealer.sweep(heat_at(static_cast<double>(sweep) / static_cast<double>(sweeps - 1)));
    if ((sweeps - 1 - sweep) % kSweepsPerMeasurement != 0) continue;
    annealer.measure();
    if (annealer.kept_score() > best) {
      best = annealer.kept_score();
      order = annealer.order();
    }
  }
  return order;
}

}  // namespace shflbw::prune
