#include <algorithm>
#include <functional>
#include <numeric>

#include <shflbw/core/collectives.h>

namespace shflbw {
namespace {

class SingleProcess final : public Ranks {
 public:
  SingleProcess() : Ranks(0, 1) {}

  void barrier() override {}
  std::vector<double> sum(std::vector<double> values) override { return values; }
  std::vector<std::string> gather(const std::string& own) override { return {own}; }
  void broadcast(const Tensor& /*tensor*/, int /*root*/) override {}
  void start_sum(const Tensor& /*tensor*/) override {}
  void finish_sums() override {}
  std::unique_ptr<Ranks> split(int /*team*/) override { return std::make_unique<SingleProcess>(); }
};

}  // namespace

Ranks& single_process() {
  static SingleProcess process;
  return process;
}

std::vector<int> assign_jobs(const std::vector<int64_t>& costs, int ranks) {
  std::vector<size_t> dearest_first(costs.size());
  std::iota(dearest_first.begin(), dearest_first.end(), 0);
  std::ranges::stable_sort(dearest_first, std::greater(), [&](size_t job) { return costs[job]; });
  std::vector<int64_t> loads(ranks);
  std::vector<int> owners(costs.size());
  for (const size_t job : dearest_first) {
    owners[job] = static_cast<int>(std::ranges::min_element(loads) - loads.begin());
    loads[owners[job]] += costs[job];
  }
  return owners;
}

}  // namespace shflbw
