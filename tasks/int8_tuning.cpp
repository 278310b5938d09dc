#include <algorithm>
#include <cmath>
#include <ostream>

#include <shflbw/core/check.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/core/io/stored_tunings.h>
#include <shflbw/core/sparse/balance.h>
#include <shflbw/core/text/near_names.h>
#include <shflbw/tasks/int8_tuning.h>
#include <shflbw/tasks/task.h>

namespace shflbw {
namespace {

constexpr const char* kRangesKey = "int8.ranges";
constexpr int64_t kMeasuredExamples = 256;

/// Watches one layer's inputs, and a convolution's sums, for as long as it lives.
struct LayerWatcher {
  explicit LayerWatcher(Weight& watched)
      : weight(watched), values(watched.value().to(Device::kCpu)), sizes(weight_sizes(values)) {
    weight.set_observer([this](const Tensor& input) {
      inputs.add(input);
      if (!sample.defined() && input.size() > 0) sample = sample_of(input, weight.convolution());
    });
    if (!weight.convolution()) return;
    weight.set_tap([this](const Affine& /*layer*/, const Tensor& /*input*/, const Variable& sum) {
      sums.add(sum.value());
      return sum;
    });
  }
  ~LayerWatcher() {
    weight.set_observer({});
    weight.set_tap({});
  }
  LayerWatcher(const LayerWatcher&) = delete;
  LayerWatcher& operator=(const LayerWatcher&) = delete;

  Weight& weight;
  Tensor values;
  std::vector<float> sizes;
  ChannelRanges inputs;
  ChannelRanges sums;
  Tensor sample;
  Int8Tuning tuning;
};

using Watchers = std::map<const Weight*, LayerWatcher>;

/// The readers of an output share its balance, so that they can be handed the same bytes.
void balance_output(LayerWatcher& layer, Watchers& watchers) {
  const auto& [direct, later] = layer.weight.readers();
  const ChannelRanges& output = direct.empty() ? layer.sums : watchers.at(direct.front()).inputs;
  if ((direct.empty() && later.empty()) || !output.is_usable()) return;
  std::vector<float> sizes(layer.values.dim(0));
  for (const std::vector<Weight*>& readers : {direct, later}) {
    for (const Weight* reader : readers)
      std::ranges::transform(sizes, watchers.at(reader).sizes, sizes.begin(), std::ranges::max);
  }
  Balance balance = choose_balance(output.peaks(), sizes);
  if (layer.sums.is_usable()) balance = output.fit(std::move(balance), layer.sums.whole());
  for (const Weight* reader : direct) watchers.at(reader).tuning.input = balance;
  layer.tuning.output = std::move(balance);
}

bool fits(const Balance& balance, int64_t channels) {
  return balance.empty() || std::ssize(balance) == channels;
}

[[noreturn]] void fail_damaged(const char* key, const std::string& name) {
  fail_input("metadata '{}' is damaged at '{}'; copy or download the file again", key, name);
}

Weight& weight_named(const std::vector<Named<Weight>>& weights, const char* key,
                     const std::string& name) {
  const auto weight = std::ranges::find_if(weights, [&](const Named<Weight>& named) {
    return named.name == name || std::ranges::count(named.aliases, name) > 0;
  });
  if (weight == weights.end()) fail_damaged(key, name);
  return *weight->item;
}

void restore_ranges(const std::string& text, const std::vector<Named<Weight>>& weights) {
  for (const auto& [name, ends] :
       JsonValue::parse(text, fmt::format("metadata '{}'", kRangesKey)).members()) {
    const ValueRange range{static_cast<float>(ends["low"].number()),
                           static_cast<float>(ends["high"].number())};
    if (range.low > range.high || !std::isfinite(range.high - range.low))
      fail_damaged(kRangesKey, name);
    weight_named(weights, kRangesKey, name).set_range(range);
  }
}

}  // namespace

void tune_for_int8(Module& network, const std::function<void()>& show_examples) {
  network.unpack();
  network.set_training(false);
  const NoGrad no_grad;
  Watchers watchers;
  for (const Named<Weight>& weight : network.weights())
    watchers.try_emplace(weight.item, *weight.item);
  show_examples();
  for (auto& [weight, layer] : watchers) {
    if (layer.inputs.is_usable())
      layer.tuning.input = choose_balance(layer.inputs.peaks(), layer.sizes);
  }
  for (auto& [weight, layer] : watchers) balance_output(layer, watchers);
  for (auto& [weight, layer] : watchers) {
    layer.tuning.keeps_f32 =
        layer.inputs.is_usable() && int8_error(layer.values, weight->convolution(),
                                               layer.tuning.input, layer.sample) > kMostInt8Error;
    layer.weight.set_tuning(layer.tuning);
    layer.weight.set_range(layer.sums.is_usable() ? std::optional(layer.sums.whole())
                                                  : std::nullopt);
  }
}

void tune_for_int8(Module& network, Task& task) {
  tune_for_int8(network, [&] {
    int64_t examples = 0;
    for (int64_t index = 0; index < task.batches_per_epoch() && examples < kMeasuredExamples;
         ++index) {
      const Batch batch = task.training_batch(0, index, {});
      if (batch.count > 0) batch.forward(network);
      examples += batch.count > 0 ? batch.labels.dim(0) : 0;
    }
  });
}

bool is_ready_for_int8(const WeightFile& file) {
  return file.metadata.contains(kTuningKey) || file.metadata.contains(kRangesKey) ||
         !file.int8_names.empty();
}

void tune_without_examples(Model& model) {
  tune_for_int8(model.network(), [&] { model.lifelike_workload().run(model); });
  for (const Named<Weight>& weight : model.network().weights()) weight.item->set_range({});
}

void log_f32_layers(const Module& network, std::ostream& log) {
  std::vector<std::string> names;
  for (const Named<Weight>& weight : network.weights()) {
    if (weight.item->tuning().value_or(Int8Tuning{}).keeps_f32) names.push_back(weight.name);
  }
  if (names.empty()) return;
  log << fmt::format("These stay in f32, since int8 changes their outputs by over {:g}%: {}\n",
                     100 * kMostInt8Error, some_of(names, names.size()));
}

void store_tuning(const Module& network, WeightFile& file) {
  std::map<std::string, Json> ranges;
  Tunings tunings;
  for (const Named<Weight>& weight : network.weights()) {
    if (const std::optional<ValueRange>& range = weight.item->range())
      ranges[weight.name] =
          Json::object({{"low", double{range->low}}, {"high", double{range->high}}});
    if (const std::optional<Int8Tuning>& tuning = weight.item->tuning())
      tunings[weight.name] = *tuning;
  }
  if (!ranges.empty()) file.metadata[kRangesKey] = Json::sorted_object(ranges).compact();
  if (!tunings.empty()) write_tunings(tunings, file.metadata);
}

void restore_tuning(const WeightFile& file, Module& network) {
  const std::vector<Named<Weight>> weights = network.weights();
  if (file.metadata.contains(kRangesKey)) restore_ranges(file.metadata.at(kRangesKey), weights);
  const std::optional<Tunings> tunings = read_tunings(file.metadata);
  if (!tunings) return;
  for (const Named<Weight>& weight : weights) weight.item->set_tuning(Int8Tuning{});
  for (const auto& [name, tuning] : *tunings) {
    Weight& weight = weight_named(weights, kTuningKey, name);
    if (!fits(tuning.input, weight.value().dim(1)) || !fits(tuning.output, weight.value().dim(0)))
      fail_damaged(kTuningKey, name);
    weight.set_tuning(tuning);
  }
}

void drop_tuning(WeightFile& file) {
  file.metadata.erase(kRangesKey);
  file.metadata.erase(kTuningKey);
}

}  // namespace shflbw
