#include <algorithm>
#include <bit>
#include <cmath>
#include <limits>
#include <numeric>

#include <shflbw/core/random.h>
#include <shflbw/prune/search/assignment.h>
#include <shflbw/prune/search/grouping.h>
#include <shflbw/prune/search/selection.h>
#include <shflbw/prune/stop_check.h>

namespace shflbw::prune {
namespace {

// The settings of the paper's code, except that large layers get fewer restarts.
constexpr int64_t kMostRestarts = 10;
constexpr int64_t kRestartBudget = int64_t{1} << 28;
constexpr int kMostIterations = 300;
constexpr double kInertiaTolerance = 1e-4;
constexpr float kDistanceTolerance = 1e-3F;

/// The unstructured mask whose rows are clustered, as numbers for products and as bits.
class MarkedRows {
 public:
  explicit MarkedRows(const GroupingProblem& problem)
      : values_(Tensor::empty_like(problem.scores)),
        words_(ceil_div(problem.columns(), 64)),
        bits_(problem.rows() * words_),
        counts_(problem.rows()) {
    const float cut = lowest_marked(problem);
    const int64_t columns = problem.columns();
    for (int64_t row = 0; row < problem.rows(); ++row) {
      const float* scores = problem.scores.data() + row * columns;
      float* values = values_.data() + row * columns;
      for (int64_t column = 0; column < columns; ++column) {
        const bool marked = scores[column] >= cut;
        values[column] = static_cast<float>(marked);
        bits_[row * words_ + column / 64] |= static_cast<uint64_t>(marked) << (column % 64);
        counts_[row] += marked;
      }
    }
  }

  const Tensor& values() const { return values_; }
  int64_t count(int64_t row) const { return counts_[row]; }

  int64_t squared_distance(int64_t a, int64_t b) const {
    int64_t distance = 0;
    for (int64_t word = 0; word < words_; ++word) {
      distance += std::popcount(bits_[a * words_ + word] ^ bits_[b * words_ + word]);
    }
    return distance;
  }

 private:
  static float lowest_marked(const GroupingProblem& problem) {
    // Twice the density would mark everything at sparsity 0.5, so leave at least half as many
    // entries unmarked as will be pruned.
    const double sparsity = std::max(2 * problem.sparsity - 1, problem.sparsity / 2);
    const int64_t marked = kept_budget(problem.scores.size(), sparsity);
    const float first_unmarked = kth_largest(problem.scores.to_vector(), marked + 1);
    // Ties, such as the zeros of a pruned weight, stay unmarked unless they are the top score.
    return std::nextafter(first_unmarked, 1.F);
  }

  Tensor values_;
  int64_t words_;
  std::vector<uint64_t> bits_;
  std::vector<int64_t> counts_;
};

struct Clustering {
  std::vector<int32_t> order;
  double inertia = std::numeric_limits<double>::infinity();
};

/// k-means++: each centre is a row drawn in proportion to its squared distance from the others.
Tensor seed_centres(const GroupingProblem& problem, const MarkedRows& marked, Random random) {
  Tensor centres = Tensor::empty({problem.groups(), problem.columns()});
  std::vector<int64_t> distances(problem.rows(), problem.columns());
  std::vector<int64_t> cumulative(problem.rows());
  for (int64_t group = 0; group < problem.groups(); ++group) {
    std::partial_sum(distances.begin(), distances.end(), cumulative.begin());
    const int64_t draw = cumulative.back() > 0 ? random.below(cumulative.back()) : -1;
    const int64_t centre = std::ranges::upper_bound(cumulative, draw) - cumulative.begin();
    centres.slice(group, group + 1).copy_from(marked.values().slice(centre, centre + 1));
    for (int64_t row = 0; row < problem.rows(); ++row) {
      distances[row] = std::min(distances[row], marked.squared_distance(row, centre));
    }
  }
  return centres;
}

Tensor centres_of(const GroupingProblem& problem, const MarkedRows& marked,
                  const std::vector<int32_t>& order) {
  return Tensor::from(group_means(marked.values(), order, problem.vector),
                      {problem.groups(), problem.columns()});
}

std::vector<float> squared_norms(const Tensor& centres) {
  std::vector<float> norms(centres.dim(0));
  for (int64_t group = 0; group < std::ssize(norms); ++group) {
    const float* centre = centres.data() + group * centres.dim(1);
    norms[group] = std::inner_product(centre, centre + centres.dim(1), centre, 0.F);
  }
  return norms;
}

/// The groups of the right sizes with the least total Euclidean distance to `centres`.
std::vector<int32_t> nearest_groups(const GroupingProblem& problem, const MarkedRows& marked,
                                    const Tensor& centres) {
  const int64_t groups = problem.groups();
  const std::vector<float> norms = squared_norms(centres);
  const Tensor closeness =
      row_affinities(marked.values(), natural_row_order(problem.rows(), 1), centres);
  for (int64_t row = 0; row < problem.rows(); ++row) {
    float* products = closeness.data() + row * groups;
    const auto row_norm = static_cast<float>(marked.count(row));
    for (int64_t group = 0; group < groups; ++group) {
      products[group] = -std::sqrt(std::max(0.F, row_norm + norms[group] - 2 * products[group]));
    }
  }
  std::vector<int64_t> seats(groups, problem.vector);
  seats.back() = problem.group_size(groups - 1);
  return assign_rows(closeness, seats, kDistanceTolerance);
}

/// The sum of squared distances from the rows to the means of their groups.
double inertia_of(const GroupingProblem& problem, const MarkedRows& marked, const Tensor& means) {
  double inertia = 0;
  for (int64_t row = 0; row < problem.rows(); ++row) {
    inertia += static_cast<double>(marked.count(row));
  }
  const std::vector<float> norms = squared_norms(means);
  for (int64_t group = 0; group < problem.groups(); ++group) {
    inertia -= static_cast<double>(problem.group_size(group)) * norms[group];
  }
  return std::max(0.0, inertia);
}

/// Lloyd's iterations from `centres`, for as long as they improve on `best`.
Clustering settle(const GroupingProblem& problem, const MarkedRows& marked, Tensor centres,
                  Clustering best) {
  for (int iteration = 0; iteration < kMostIterations; ++iteration) {
    StopCheck::poll();
    std::vector<int32_t> order = nearest_groups(problem, marked, centres);
    centres = centres_of(problem, marked, order);
    const double inertia = inertia_of(problem, marked, centres);
    const bool converged = inertia >= best.inertia * (1 - kInertiaTolerance);
    if (inertia < best.inertia) best = {std::move(order), inertia};
    if (converged) break;
  }
  return best;
}

}  // namespace

std::vector<int32_t> kmeans_grouping(const GroupingProblem& problem) {
  const MarkedRows marked(problem);
  if (problem.warm) {
    const std::vector<int32_t> order = natural_row_order(problem.rows(), 1);
    const Tensor centres = centres_of(problem, marked, order);
    return settle(problem, marked, centres, {order, inertia_of(problem, marked, centres)}).order;
  }
  const int64_t pass_cost = problem.scores.size() * problem.groups();
  const auto restarts = std::clamp<int64_t>(kRestartBudget / pass_cost, 1, kMostRestarts);
  Clustering best;
  for (int64_t restart = 0; restart < restarts; ++restart) {
    const Random random(derive_seed(problem.seed, restart));
    Clustering found = settle(problem, marked, seed_centres(problem, marked, random), {});
    if (found.inertia < best.inertia) best = std::move(found);
  }
  return best.order;
}

}  // namespace shflbw::prune
