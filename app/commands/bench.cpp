#include <algorithm>
#include <array>
#include <cmath>
#include <ostream>

#include <shflbw/app/cli/model_loader.h>
#include <shflbw/app/cli/sparsity_option.h>
#include <shflbw/app/commands/commands.h>
#include <shflbw/app/commands/weight_listing.h>
#include <shflbw/core/check.h>
#include <shflbw/core/device_probe.h>
#include <shflbw/core/text/format.h>
#include <shflbw/core/text/table.h>
#include <shflbw/tasks/speed/layer_timing.h>
#include <shflbw/tasks/speed/scatter.h>

namespace shflbw {
namespace {

constexpr int64_t kUsualMostTokens = 1280;

Json bench_timing_json(const Timing& time) {
  return Json::object(
      {{"dense_ms", time.dense_ms}, {"sparse_ms", time.sparse_ms}, {"speedup", time.speedup()}});
}

Json bench_layer_json(const LayerSpeed& layer) {
  return Json::object({{"name", layer.name},
                       {"dense_ms", layer.time.dense_ms},
                       {"sparse_ms", layer.time.sparse_ms},
                       {"speedup", layer.time.speedup()},
                       {"shape", layer.shape},
                       {"sparsity", layer.sparsity},
                       {"kernel", layer.kernel}});
}

/// The table and the JSON object of one call.
class BenchReport {
 public:
  explicit BenchReport(const std::vector<LayerSpeed>& layers) {
    add_layers("rows", layers);
    double log_sum = 0;
    for (const LayerSpeed& layer : layers) log_sum += std::log(layer.time.speedup());
    const double geomean = std::exp(log_sum / static_cast<double>(layers.size()));
    json_.set("geomean", geomean);
    if (layers.size() > 1) table_.add({"geomean", "", "", "", format_speedup(geomean)});
  }

  void add_layers(const std::string& key, const std::vector<LayerSpeed>& layers) {
    Json rows = Json::list();
    for (const LayerSpeed& layer : layers) {
      add_line(layer.name, layer.time, format_percent(layer.sparsity), layer.kernel);
      rows.push(bench_layer_json(layer));
    }
    json_.set(key, rows);
  }

  void add_total(const std::string& key, const std::string& label, const Timing& time) {
    json_.set(key, bench_timing_json(time));
    add_line(label, time);
  }

  void set(const std::string& key, const Json& value) { json_.set(key, value); }

  void print(const Console& console, const std::string& workload) {
    const int threads = thread_count();
    json_.set("workload", workload)
        .set("device", to_string(console.device))
        .set("threads", threads);
    console.print(json_,
                  fmt::format("{}\nTimed on {}.\nMedians of interleaved runs; {}, {} thread{}.\n",
                              table_.str(), workload, describe_device(console.device), threads,
                              threads == 1 ? "" : "s"));
  }

 private:
  void add_line(const std::string& name, const Timing& time, const std::string& sparsity = "",
                const std::string& kernel = "") {
    table_.add({name, sparsity, fmt::format("{:.4f}", time.dense_ms),
                fmt::format("{:.4f}", time.sparse_ms), format_speedup(time.speedup()), kernel});
  }

  Table table_{{"layer", "sparsity", "dense ms", "sparse ms", "speed-up", "kernel"}, "lrrrrl"};
  Json json_ = Json::object();
};

class BenchCommand final : public Command {
 public:
  void declare(Options& options) override {
    options.add("MODEL", model_, "A pruned model, timed layer by layer and as a whole");
    options.add("--shape", shapes_, "An M x K weight times N tokens; one or more")
        .value_name("M,N,K");
    options.add("--suite", suite_, "The layer shapes of a published model")
        .choices({"transformer", "gnmt", "resnet50"});
    options.add("--sparsity", sparsity_, "Shapes and suites: the share pruned; by default 0.75");
    options.add("--vector", vector_, "Shapes and suites: the rows of a group; by default 32")
        .range(1, 1024);
    options.add("--pattern", pattern_, "Shapes and suites: vector leaves the rows unshuffled")
        .choices({"shfl-bw", "vector"});
    options.add("--max-tokens", most_tokens_, "The transformer and gnmt suites: the cap on N")
        .range(1);
    options
        .add("--batch-size", batch_size_,
             "A model or the resnet50 suite: images or sentences at a time")
        .range(1, 4096);
    options.add("--plain-layout", plain_layout_,
                "The resnet50 suite, or any shape on a GPU: both sides read and write plain f32");
    options.add("--seconds", seconds_, "How long to time each shape, or the model").range(0, 3600);
    loader_.declare(options);
    options.add_compute();
    options.examples =
        "Examples:\n  shflbw bench model.safetensors\n"
        "  shflbw bench --shape 2048,128,2048 4096,1,1024 --sparsity 0.75 --vector 32\n"
        "  shflbw bench --suite resnet50 --threads 1";
  }

  void run(const Console& console) override {
    const std::array given = {!model_.empty(), !shapes_.empty(), !suite_.empty()};
    if (std::ranges::count(given, true) != 1)
      fail_input("bench takes one of a MODEL, --shape M,N,K and --suite NAME");
    const TimedAlgorithms best_case_for_dense;
    if (model_.empty()) {
      time_shapes(console);
    } else {
      time_model(console);
    }
  }

 private:
  void time_model(const Console& console) const {
    if (!sparsity_.empty() || vector_ != 0 || !pattern_.empty()) {
      fail_input(
          "a model is timed with its own masks; --sparsity, --vector and --pattern go with --shape "
          "or --suite");
    }
    if (plain_layout_ || most_tokens_ != kUsualMostTokens) {
      console.err << "warning: --plain-layout and --max-tokens have no effect on a model\n";
    }
    const KernelTypes types = loader_.types(console.device);
    if (std::filesystem::is_regular_file(model_)) {
      const WeightFile file = read_unexpanded(model_);
      if (!is_model_file(file) && !file.masks.empty()) return time_weights(file, console);
    }
    const std::unique_ptr<Model> model =
        load_model(model_, console.device, Kernels::kDense, {dense_storage_for(types.storage)});
    const ModelSpeed speed =
        measure_speed(*model, model->workload(batch_size_), console.kernels, seconds_, types);
    if (speed.layers.empty())
      console.err << "This model has no pruned layer, so both sides are dense.\n";
    BenchReport report(speed.layers);
    if (!speed.layers.empty()) report.add_total("layers", "pruned layers", speed.pruned_layers);
    report.add_layers("dense_rows", speed.dense_layers);
    report.add_total("between", "between layers", speed.between_layers);
    report.add_total("model", "whole model", speed.whole_model);
    report.set("weights", to_string(types.storage));
    report.set("scattered", speed.is_scattered());
    report.print(console, speed.workload);
    if (speed.is_scattered()) console.err << "warning: the times " << kScatterAdvice << '\n';
  }

  /// For a file that has masks but no architecture, as the Python package saves it.
  void time_weights(const WeightFile& file, const Console& console) const {
    BenchSettings settings = shape_settings(console.device);
    settings.keeps_layout = false;
    settings.seconds /= static_cast<double>(file.masks.size());
    const int64_t batch_size = std::max<int64_t>(batch_size_, 1);
    std::vector<LayerSpeed> layers;
    Timing total;
    for (const ListedTensor& listed : list_tensors(file)) {
      if (listed.mask == nullptr || !has_sparse_kernel(listed.mask->pattern)) continue;
      const BenchCase layer = case_for_weight(listed.name, listed.tensor->shape(), batch_size);
      const Timing& time = layers.emplace_back(time_case(layer, settings, listed.mask)).time;
      total.dense_ms += time.dense_ms;
      total.sparse_ms += time.sparse_ms;
    }
    if (layers.empty())
      fail_input("{}: no mask has a pattern with a sparse kernel", model_.string());
    BenchReport report(layers);
    report.add_total("layers", "pruned layers", total);
    report.set("weights", to_string(settings.storage));
    report.print(console,
                 fmt::format("each layer alone, since the file describes no model: {} x 128 "
                             "tokens, or {} x 14 x 14 pixels",
                             batch_size, batch_size));
  }

  void time_shapes(const Console& console) const {
    if (console.kernels != Kernels::kSparse)
      fail_input("--kernels goes with a MODEL; shapes are always timed on both kernels");
    const BenchSettings settings = shape_settings(console.device);
    const auto [cases, description] = chosen_cases();
    std::vector<LayerSpeed> layers;
    std::string scattered;
    for (const BenchCase& layer : cases) {
      if (cases.size() > 1)
        console.err << fmt::format("[{}/{}] {}\n", layers.size() + 1, cases.size(), layer.name);
      layers.push_back(time_case(layer, settings));
      if (layers.back().time.is_scattered)
        scattered += fmt::format("{}'{}'", scattered.empty() ? "" : ", ", layer.name);
    }
    BenchReport report(layers);
    report.set("weights", to_string(settings.storage));
    report.set("vector", settings.vector);
    report.set("scattered", !scattered.empty());
    if (suite_ == "resnet50") report.set("batch_size", suite_batch_size());
    if (suite_ == "transformer" || suite_ == "gnmt") report.set("max_tokens", most_tokens_);
    const char* gpu_layout = plain_layout_ ? "; f32 in and out" : "; 16 bits in and out";
    report.print(console,
                 fmt::format("{}; random {} masks, V = {}{}", description,
                             settings.shuffles_rows ? "shfl-bw" : "vector", settings.vector,
                             console.device == Device::kCuda ? gpu_layout : ""));
    if (!scattered.empty())
      console.err << fmt::format("warning: the times of {} {}\n", scattered, kScatterAdvice);
  }

  BenchSettings shape_settings(Device device) const {
    const KernelTypes types = loader_.types(device);
    if (!types.f32_layers.empty()) fail_input("--keep-f32 goes with a MODEL");
    BenchSettings settings{.device = device,
                           .shuffles_rows = pattern_ != "vector",
                           .keeps_layout = !plain_layout_,
                           .storage = types.storage,
                           .seconds = seconds_};
    if (!sparsity_.empty()) settings.sparsity = parse_sparsity_option(sparsity_);
    if (vector_ != 0) settings.vector = vector_;
    return settings;
  }

  int64_t suite_batch_size() const { return batch_size_ == 0 ? 16 : batch_size_; }

  /// With a description that names any cap.
  std::pair<std::vector<BenchCase>, std::string> chosen_cases() const {
    if (suite_ == "resnet50") {
      return {resnet50_suite(suite_batch_size()),
              fmt::format("ResNet50 without its stem at batch {}, {}", suite_batch_size(),
                          plain_layout_ ? "all in NHWC" : "each kernel in its own layout")};
    }
    if (!suite_.empty()) {
      return {suite_ == "gnmt" ? gnmt_suite(most_tokens_) : transformer_suite(most_tokens_),
              fmt::format("the {} shapes as M,N,K, with N capped at {}", suite_, most_tokens_)};
    }
    std::vector<BenchCase> cases(shapes_.size());
    std::ranges::transform(shapes_, cases.begin(), parse_bench_shape);
    return {cases, "shapes M,N,K"};
  }

  std::filesystem::path model_;
  ModelLoader loader_;
  std::vector<std::string> shapes_;
  std::string suite_;
  std::string sparsity_;
  int64_t vector_ = 0;
  std::string pattern_;
  int64_t most_tokens_ = kUsualMostTokens;
  int64_t batch_size_ = 0;
  bool plain_layout_ = false;
  double seconds_ = 2;
};

}  // namespace

std::unique_ptr<Command> make_bench_command() {
  return std::make_unique<BenchCommand>();
}

}  // namespace shflbw
