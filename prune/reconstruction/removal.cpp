// Removing a column is a step of a Cholesky factorisation of H^-1 with that column as the pivot.
// So the whole order costs K^3 / 3 operations, nearly all of them in matrix products: a round picks
// some columns among the cheapest, and only then updates all the others.

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <tuple>

#include <Eigen/Core>

#include <shflbw/core/backend.h>
#include <shflbw/prune/reconstruction/inverse_factor.h>
#include <shflbw/prune/reconstruction/matrices.h>
#include <shflbw/prune/reconstruction/removal.h>
#include <shflbw/prune/stop_check.h>

namespace shflbw::prune {
namespace {

using RowMajor = Eigen::Matrix<float, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

constexpr int64_t kFewestARound = 4;
constexpr int64_t kMostARound = 48;
/// A round ends when its next column costs this many times as much as one that it passed over.
constexpr float kDearestPick = 2;
/// Whatever remains of H has ones on its diagonal, so its inverse has no less. Rounding may say so.
constexpr float kLeastPivot = 1;

Eigen::Map<RowMajor> as_eigen(const Tensor& matrix) {
  return {matrix.data(), matrix.dim(0), matrix.dim(1)};
}

/// The columns that remain are at the first `left_` places, and removed ones behind them.
class Removal {
 public:
  Removal(const Tensor& inverse, const Tensor& rows)
      : inverse_(inverse),
        size_(inverse.dim(0)),
        left_(size_),
        columns_(size_),
        diagonal_(as_eigen(inverse).diagonal()),
        weights_(as_eigen(rows).transpose()),
        factor_(Tensor::empty({size_, size_})) {
    std::iota(columns_.begin(), columns_.end(), 0);
    while (left_ > 0) {
      StopCheck::poll();
      const int64_t most = std::min(std::clamp(left_ / 16, kFewestARound, kMostARound), left_);
      const int64_t candidates = std::min(2 * most, left_);
      const float passed_over = move_cheapest_last(candidates);
      remove(pick(candidates, most, kDearestPick * passed_over));
    }
  }

  /// In the order of removal.
  const std::vector<double>& costs() const { return costs_; }
  int32_t column_at_turn(int64_t turn) const { return turns_[turn]; }

 private:
  /// What a round has picked, which stands at the last places in the order of picking.
  struct Picked {
    /// The Cholesky factor of the inverse among them.
    RowMajor lower;
    /// [picked, R]: each one's weights when it went, over its pivot's root.
    RowMajor steps;
  };

  int64_t removed() const { return size_ - left_; }

  void swap_places(int64_t a, int64_t b) {
    if (a == b) return;
    std::swap(columns_[a], columns_[b]);
    std::swap(diagonal_[a], diagonal_[b]);
    weights_.row(a).swap(weights_.row(b));
    std::ranges::swap_ranges(row_of(factor_, a).first(removed()), row_of(factor_, b));
  }

  /// Moves the columns at `places` to the last places, in that order.
  void move_last(std::vector<int64_t> places) {
    for (size_t i = 0; i < places.size(); ++i) {
      const int64_t target = left_ - std::ssize(places) + static_cast<int64_t>(i);
      const int64_t source = places[i];
      swap_places(source, target);
      std::ranges::replace(std::span(places).subspan(i + 1), target, source);
    }
  }

  /// Returns the lowest cost among the other columns.
  float move_cheapest_last(int64_t count) {
    // Among equal costs the higher column goes first, since masks keep the lower.
    std::vector<std::tuple<float, int32_t, int64_t>> ranked(left_);
    for (int64_t place = 0; place < left_; ++place) {
      const float pivot = std::max(diagonal_[place], kLeastPivot);
      ranked[place] = {weights_.row(place).squaredNorm() / pivot, -columns_[place], place};
    }
    if (count < left_) std::ranges::nth_element(ranked, ranked.begin() + count);
    std::sort(ranked.begin(), ranked.begin() + count);
    std::vector<int64_t> places(count);
    for (int64_t i = 0; i < count; ++i) places[i] = std::get<2>(ranked[i]);
    move_last(std::move(places));
    return count < left_ ? std::get<0>(ranked[count]) : std::numeric_limits<float>::infinity();
  }

  /// [count, width]: the inverse over what remains, between the last `count` places and the `width`
  /// places from `first` on.
  Tensor remaining_inverse(int64_t count, int64_t first, int64_t width) const {
    const std::span columns(columns_);
    Tensor part =
        submatrix(inverse_, columns.subspan(left_ - count, count), columns.subspan(first, width));
    if (removed() == 0) return part;
    backend(Device::kCpu)
        .gemm({.m = count,
               .n = width,
               .k = removed(),
               .a = {row_of(factor_, left_ - count).data(), size_},
               .b = MatrixView{row_of(factor_, first).data(), size_}.transpose(),
               .c = {part.data(), width},
               .scale = -1,
               .accumulate = true});
    return part;
  }

  /// Removes up to `most` of the last `candidates` columns one by one, as if there were no others.
  Picked pick(int64_t candidates, int64_t most, float dearest) {
    const int64_t first = left_ - candidates;
    const Tensor block = remaining_inverse(candidates, first, candidates);
    RowMajor weights = weights_.middleRows(first, candidates);
    Eigen::VectorXf pivots = as_eigen(block).diagonal();
    Eigen::MatrixXf lower(candidates, most);
    RowMajor steps(most, weights.cols());
    std::vector<int64_t> order;
    Eigen::VectorXf barred = Eigen::VectorXf::Zero(candidates);
    for (int64_t turn = 0; turn < most; ++turn) {
      pivots = pivots.cwiseMax(kLeastPivot);
      int64_t next = 0;
      const float cost =
          (weights.rowwise().squaredNorm().cwiseQuotient(pivots) + barred).minCoeff(&next);
      if (turn > 0 && !(cost <= dearest)) break;
      if (!std::isfinite(cost)) throw NotPositiveDefinite();
      const float root = std::sqrt(pivots[next]);
      lower.col(turn) = (as_eigen(block).row(next).transpose() -
                         lower.leftCols(turn) * lower.row(next).head(turn).transpose()) /
                        root;
      lower(next, turn) = root;
      steps.row(turn) = weights.row(next) / root;
      weights.noalias() -= lower.col(turn) * steps.row(turn);
      pivots -= lower.col(turn).cwiseAbs2();
      barred[next] = std::numeric_limits<float>::infinity();
      order.push_back(next);
      costs_.push_back(cost);
      turns_.push_back(columns_[first + next]);
    }
    const int64_t count = std::ssize(order);
    Picked picked{lower(order, Eigen::seqN(0, count)), steps.topRows(count)};
    for (int64_t& place : order) place += first;
    move_last(std::move(order));
    return picked;
  }

  void remove(Picked picked) {
    const int64_t count = picked.lower.rows();
    const int64_t others = left_ - count;
    if (others > 0) {
      const Tensor panel = remaining_inverse(count, 0, others);
      RowMajor unmix = RowMajor::Identity(count, count);
      picked.lower.triangularView<Eigen::Lower>().solveInPlace(unmix);
      const MatrixView added{factor_.data() + removed(), size_};
      const int64_t rows = weights_.cols();
      Backend& host = backend(Device::kCpu);
      host.gemm({others, count, count, MatrixView{panel.data(), others}.transpose(),
                 MatrixView{unmix.data(), count}.transpose(), added});
      host.gemm({others,
                 rows,
                 count,
                 added,
                 {picked.steps.data(), rows},
                 {weights_.data(), rows},
                 -1,
                 /*accumulate=*/true});
      diagonal_.head(others) -=
          as_eigen(factor_).block(0, removed(), others, count).rowwise().squaredNorm();
    }
    left_ = others;
  }

  const Tensor& inverse_;
  int64_t size_;
  int64_t left_;
  /// By place: the column, its entry on the diagonal of the remaining inverse, and its weights [R].
  std::vector<int32_t> columns_;
  Eigen::VectorXf diagonal_;
  RowMajor weights_;
  /// [place, turn]: the Cholesky factor so far.
  Tensor factor_;
  std::vector<double> costs_;
  std::vector<int32_t> turns_;
};

/// Replaces each run of costs that falls by its mean, which leaves the convex hull of their sums.
std::vector<double> levelled(const std::vector<double>& costs) {
  std::vector<std::pair<double, int64_t>> runs;  // The sum and the length.
  const auto mean = [](const auto& run) { return run.first / static_cast<double>(run.second); };
  for (const double cost : costs) {
    std::pair<double, int64_t> run{cost, 1};
    for (; !runs.empty() && mean(runs.back()) > mean(run); runs.pop_back())
      run = {run.first + runs.back().first, run.second + runs.back().second};
    runs.push_back(run);
  }
  std::vector<double> level;
  for (const auto& run : runs) level.insert(level.end(), run.second, mean(run));
  return level;
}

}  // namespace

std::vector<float> column_prices(const Tensor& inverse, const Tensor& rows) {
  const Removal removal(inverse, rows);
  const std::vector<double> costs = levelled(removal.costs());
  std::vector<float> prices(costs.size());
  float price = std::numeric_limits<float>::min();
  for (int64_t turn = 0; turn < std::ssize(costs); ++turn) {
    price = std::max(std::nextafter(price, std::numeric_limits<float>::max()),
                     static_cast<float>(costs[turn] / static_cast<double>(rows.dim(0))));
    prices[removal.column_at_turn(turn)] = price;
  }
  return prices;
}

}  // namespace shflbw::prune
