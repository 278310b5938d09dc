#include <algorithm>
#include <bit>
#include <chrono>
#include <map>

#include <fmt/core.h>

#include <shflbw/core/backend.h>
#include <shflbw/core/sparse/auto_kernel.h>

namespace shflbw {
namespace {

class AutoKernel final : public PackedKernel {
 public:
  AutoKernel(Device device, std::unique_ptr<PackedKernel> sparse,
             std::unique_ptr<PackedKernel> dense)
      : device_(device), sparse_(std::move(sparse)), dense_(std::move(dense)) {}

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
  using Clock = std::chrono::steady_clock;

  /// Compares the best of a few runs, which leaves out each kernel's first-call set-up.
  PackedKernel* race(const Tensor& input, const Epilogue& epilogue) const {
    constexpr int kRounds = 4;
    auto sparse_time = Clock::duration::max();
    auto dense_time = Clock::duration::max();
    for (int round = 0; round < kRounds; ++round) {
      sparse_time = std::min(sparse_time, time(*sparse_, input, epilogue));
      dense_time = std::min(dense_time, time(*dense_, input, epilogue));
    }
    return sparse_time <= dense_time ? sparse_.get() : dense_.get();
  }

  Clock::duration time(PackedKernel& kernel, const Tensor& input, const Epilogue& epilogue) const {
    backend(device_).synchronize();
    const auto start = Clock::now();
    kernel.apply(input, epilogue);
    backend(device_).synchronize();
    return Clock::now() - start;
  }

  Device device_;
  std::unique_ptr<PackedKernel> sparse_;
  std::unique_ptr<PackedKernel> dense_;
  /// By the largest row count of each size range.
  std::map<uint64_t, PackedKernel*> choices_;
};

}  // namespace

std::unique_ptr<PackedKernel> make_auto_kernel(Device device, std::unique_ptr<PackedKernel> sparse,
                                               std::unique_ptr<PackedKernel> dense) {
  return std::make_unique<AutoKernel>(device, std::move(sparse), std::move(dense));
}

}  // namespace shflbw
