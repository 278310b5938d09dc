#include <algorithm>
#include <bit>
#include <limits>
#include <map>

#include <fmt/core.h>

#include <shflbw/core/sparse/auto_kernel.h>

namespace shflbw {
namespace {

class AutoKernel final : public PackedKernel {
 public:
  AutoKernel(Device device, std::unique_ptr<PackedKernel> sparse,
             std::unique_ptr<PackedKernel> dense, WorkTimer timer)
      : device_(device),
        sparse_(std::move(sparse)),
        dense_(std::move(dense)),
        timer_(std::move(timer)) {}

  Tensor apply(const Tensor& input, const Epilogue& epilogue) override {
    if (input.size() == 0) return sparse_->apply(input, epilogue);
    const uint64_t range_end = std::bit_ceil(static_cast<uint64_t>(input.rows()));
    auto choice = choices_.find(range_end);
    if (choice == choices_.end()) choice = choices_.emplace(range_end, race(input, epilogue)).first;
    return choice->second->apply(input, epilogue);
  }

  /// Such as "auto: dense onednn for 1-4 rows, sparse avx512 for 5-64 rows".
  std::string description() const override {
    std::string text = "auto";
    for (auto first = choices_.begin(); first != choices_.end();) {
      const auto end = std::find_if(first, choices_.end(),
                                    [&](const auto& next) { return next.second != first->second; });
      text +=
          fmt::format("{} {} for {}-{} rows", first == choices_.begin() ? ":" : ",",
                      first->second->description(), first->first / 2 + 1, std::prev(end)->first);
      first = end;
    }
    return text;
  }

 private:
  /// Compares the best of a few runs, which leaves out each kernel's first-call set-up.
  PackedKernel* race(const Tensor& input, const Epilogue& epilogue) const {
    constexpr int kRounds = 4;
    double sparse_time = std::numeric_limits<double>::infinity();
    double dense_time = sparse_time;
    for (int round = 0; round < kRounds; ++round) {
      sparse_time = std::min(sparse_time, time(*sparse_, input, epilogue));
      dense_time = std::min(dense_time, time(*dense_, input, epilogue));
    }
    return sparse_time <= dense_time ? sparse_.get() : dense_.get();
  }

  double time(PackedKernel& kernel, const Tensor& input, const Epilogue& epilogue) const {
    return timer_(device_, [&] { kernel.apply(input, epilogue); });
  }

  Device device_;
  std::unique_ptr<PackedKernel> sparse_;
  std::unique_ptr<PackedKernel> dense_;
  WorkTimer timer_;
  /// By the largest row count of each size range.
  std::map<uint64_t, PackedKernel*> choices_;
};

}  // namespace

std::unique_ptr<PackedKernel> make_auto_kernel(Device device, std::unique_ptr<PackedKernel> sparse,
                                               std::unique_ptr<PackedKernel> dense,
                                               WorkTimer timer) {
  return std::make_unique<AutoKernel>(device, std::move(sparse), std::move(dense),
                                      std::move(timer));
}

}  // namespace shflbw
