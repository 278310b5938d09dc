#include <algorithm>
#include <optional>

#include <shflbw/kernels/cpu/f32/division.h>

namespace shflbw::cpu {
namespace {

/// Some tokens, and the threads that divide their strips.
struct Band {
  Span tokens;
  int threads = 1;
  /// Of its busiest thread.
  int64_t cost = 0;
};

/// Estimates a product's cycles, for each vector of tokens.
class CostModel {
 public:
  explicit CostModel(const StripMatrix& weight)
      : weight_(weight),
        staging_(kMoveCycles * weight.slots()),
        multiplying_(weight.columns() * weight.strip_rows() / 2 +
                     kMoveCycles * weight.shape().rows) {}

  int64_t alone() const { return staging_ + multiplying_; }

  /// For the busiest of `threads` that divide the strips.
  int64_t among(int threads) {
    while (std::ssize(known_) < threads) known_.push_back(estimate(std::ssize(known_) + 1));
    return known_[threads - 1];
  }

 private:
  static constexpr int64_t kMoveCycles = 3;

  int64_t estimate(int64_t threads) const {
    if (threads == 1) return alone();
    int64_t busiest = 0;
    for (int64_t thread = 0; thread < threads; ++thread) {
      busiest = std::max(busiest, weight_.cost_of(weight_.balanced_part(thread, threads)));
    }
    // They share their input and output between caches, which is about a quarter slower.
    return staging_ + multiplying_ * busiest / weight_.cost_of({0, weight_.strips()}) * 5 / 4;
  }

  const StripMatrix& weight_;
  int64_t staging_;
  int64_t multiplying_;
  std::vector<int64_t> known_;
};

class Divider {
 public:
  Divider(const StripMatrix& weight, const PanelGrid& grid, bool is_plain, int most_threads)
      : weight_(weight),
        grid_(grid),
        is_plain_(is_plain),
        costs_(weight),
        threads_(threads_for(ceil_div(grid.tokens, grid.lanes) * costs_.alone(), most_threads)) {}

  Division best() {
    for (int bands = threads_; bands > 0; --bands) {
      if (bands <= grid_.panels()) consider(bands, grid_.width);
      // Less than a panel each does not repay reading all the weights, unless strips run short.
      const bool may_cut_panels =
          grid_.tokens >= int64_t{bands} * grid_.width || 2 * int64_t{threads_} > weight_.strips();
      if (may_cut_panels && bands <= ceil_div(grid_.tokens, grid_.lanes)) {
        consider(bands, grid_.lanes);
      }
    }
    Division division;
    for (const Band& band : best_) {
      division.splits_strips |= band.threads > 1;
      for (int thread = 0; thread < band.threads; ++thread) {
        const Span strips = weight_.balanced_part(thread, band.threads);
        if (strips.size() > 0) division.shares.push_back({band.tokens, strips});
      }
    }
    return division;
  }

 private:
  /// Cuts `count` bands at multiples of `grain`, and gives each spare thread to the slowest.
  void consider(int count, int grain) {
    // The tile is less efficient on a part of a panel, by about half a vector of tokens.
    const bool lays_own_panels = is_plain_ && count == threads_;
    const int64_t waste = grain < grid_.width && !lays_own_panels ? grid_.lanes / 2 : 0;
    const auto cost_of = [&](const Span& tokens, int threads) {
      return (tokens.size() + waste) * costs_.among(threads);
    };
    std::vector<Band> bands;
    for (int index = 0; index < count; ++index) {
      const Span tokens = Span{0, grid_.tokens}.part(index, count, grain);
      bands.push_back({tokens, 1, cost_of(tokens, 1)});
    }
    for (int spare = threads_ - count; spare > 0; --spare) {
      Band& slowest = *std::ranges::max_element(bands, {}, &Band::cost);
      if (slowest.threads == weight_.strips()) break;
      ++slowest.threads;
      slowest.cost = cost_of(slowest.tokens, slowest.threads);
    }
    const int64_t cost = std::ranges::max(bands, {}, &Band::cost).cost;
    if (least_cost_ && cost >= *least_cost_) return;
    least_cost_ = cost;
    best_ = std::move(bands);
  }

  const StripMatrix& weight_;
  PanelGrid grid_;
  bool is_plain_;
  CostModel costs_;
  int threads_;
  std::vector<Band> best_;
  std::optional<int64_t> least_cost_;
};

}  // namespace

Division divide_product(const StripMatrix& weight, const PanelGrid& grid, bool is_plain,
                        int most_threads) {
  return Divider(weight, grid, is_plain, most_threads).best();
}

}  // namespace shflbw::cpu
