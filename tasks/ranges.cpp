#include <algorithm>
#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/core/sparse/int8/byte_simd.h>
#include <shflbw/tasks/ranges.h>
#include <shflbw/tasks/task.h>

namespace shflbw {
namespace {

constexpr const char* kRangesKey = "int8.ranges";
constexpr int64_t kMeasuredExamples = 256;

bool is_usable(ValueRange range) {
  return range.low <= range.high && std::isfinite(range.high - range.low);
}

/// Watches the sums of one convolution for as long as it lives.
class RangeWatcher {
 public:
  explicit RangeWatcher(Weight& weight) : weight_(weight) {
    weight.set_tap([this](const Affine& /*layer*/, const Tensor& /*input*/, const Variable& sum) {
      const Tensor host = sum.value().plain().to(Device::kCpu);
      const ValueRange own =
          cpu::byte_simd_for(cpu::active_isa()).measure_values(host.data(), host.size());
      is_finite_ = is_finite_ && is_usable(own);
      range_ = {std::min(range_.low, own.low), std::max(range_.high, own.high)};
      return sum;
    });
  }
  ~RangeWatcher() { weight_.set_tap({}); }
  RangeWatcher(const RangeWatcher&) = delete;
  RangeWatcher& operator=(const RangeWatcher&) = delete;

  void keep() const { weight_.set_range(is_finite_ ? std::optional(range_) : std::nullopt); }

 private:
  Weight& weight_;
  ValueRange range_;
  bool is_finite_ = true;
};

}  // namespace

void measure_ranges(Module& network, const std::function<void()>& show_examples) {
  std::vector<std::unique_ptr<RangeWatcher>> watchers;
  for (const Named<Weight>& weight : network.weights()) {
    if (weight.item->convolution())
      watchers.push_back(std::make_unique<RangeWatcher>(*weight.item));
  }
  network.unpack();
  network.set_training(false);
  if (watchers.empty()) return;
  const NoGrad no_grad;
  show_examples();
  for (const auto& watcher : watchers) watcher->keep();
}

void measure_ranges(Module& network, Task& task) {
  measure_ranges(network, [&] {
    int64_t examples = 0;
    for (int64_t index = 0; index < task.batches_per_epoch() && examples < kMeasuredExamples;
         ++index) {
      const Batch batch = task.training_batch(0, index, {});
      if (batch.count > 0) batch.forward(network);
      examples += batch.count;
    }
  });
}

void store_ranges(const Module& network, WeightFile& file) {
  std::map<std::string, Json> ranges;
  for (const Named<Weight>& weight : network.weights()) {
    if (const std::optional<ValueRange>& range = weight.item->range()) {
      ranges[weight.name] =
          Json::object({{"low", double{range->low}}, {"high", double{range->high}}});
    }
  }
  if (!ranges.empty()) file.metadata[kRangesKey] = Json::sorted_object(ranges).compact();
}

void restore_ranges(const WeightFile& file, Module& network) {
  const auto text = file.metadata.find(kRangesKey);
  if (text == file.metadata.end()) return;
  const std::vector<Named<Weight>> weights = network.weights();
  const std::string where = fmt::format("metadata '{}'", kRangesKey);
  for (const auto& [name, ends] : JsonValue::parse(text->second, where).members()) {
    const auto weight = std::ranges::find(weights, name, &Named<Weight>::name);
    const ValueRange range{static_cast<float>(ends["low"].number()),
                           static_cast<float>(ends["high"].number())};
    if (weight == weights.end() || !is_usable(range)) {
      fail_input("{} is damaged at '{}'; copy or download the file again", where, name);
    }
    weight->item->set_range(range);
  }
}

void drop_ranges(WeightFile& file) {
  file.metadata.erase(kRangesKey);
}

}  // namespace shflbw
