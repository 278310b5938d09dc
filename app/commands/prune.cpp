#include <algorithm>
#include <ostream>

#include <shflbw/app/cli/class_names_option.h>
#include <shflbw/app/cli/sparsity_option.h>
#include <shflbw/app/cli/weight_input.h>
#include <shflbw/app/commands/commands.h>
#include <shflbw/app/commands/weight_listing.h>
#include <shflbw/app/commands/weight_output.h>
#include <shflbw/core/check.h>
#include <shflbw/core/io/diagnosis.h>
#include <shflbw/core/text/format.h>
#include <shflbw/core/text/table.h>
#include <shflbw/data/metrics/text_score.h>
#include <shflbw/layers/state.h>
#include <shflbw/prune/plan.h>
#include <shflbw/tasks/config/choices.h>
#include <shflbw/tasks/import/foreign_weights.h>
#include <shflbw/tasks/import/implied_config.h>
#include <shflbw/tasks/int8_tuning.h>
#include <shflbw/train/plan/prune_config.h>
#include <shflbw/train/run/cut.h>
#include <shflbw/train/run/imported_model.h>

namespace shflbw {
namespace {

std::vector<PrunableLayer> prunable_tensors(const WeightFile& file) {
  std::vector<PrunableLayer> layers;
  for (const ListedTensor& listed : list_tensors(file)) {
    const Tensor& tensor = *listed.tensor;
    if (!is_floating(tensor.dtype()) || tensor.size() == 0) continue;
    if (tensor.rank() != 2 && tensor.rank() != 4) continue;
    // Marian keeps its output bias and its sine tables as matrices.
    const bool is_weight =
        !listed.name.ends_with("bias") && !listed.name.ends_with("embed_positions.weight");
    layers.push_back({listed.name, listed.aliases, tensor.shape(), is_weight});
  }
  if (layers.empty()) fail_input("there is no 2-D or 4-D floating tensor to prune");
  return layers;
}

/// Sets the layer's mask, and returns the share of its magnitude that stays.
double cut_tensor(const PlannedLayer& layer, WeightFile& file) {
  const Tensor scores = magnitude_scores(file.tensors.at(layer.name));
  try {
    file.masks[layer.name] = search_mask(scores, layer.spec);
  } catch (const InputError& error) {
    fail_input("'{}': {}", layer.name, error.what());
  }
  return kept_share(scores, file.masks.at(layer.name));
}

Json paths_of(const SampleRequest& sample) {
  std::vector<std::filesystem::path> paths = sample.references;
  paths.push_back(sample.data.empty() ? sample.source : sample.data);
  Json list = Json::list();
  // A pipe has no lasting name.
  for (const std::filesystem::path& path : paths) {
    std::error_code error;
    list.push(is_other(path, error) ? "" : weakly_canonical(path, error).string());
  }
  return list;
}

class PruneCommand final : public Command {
 public:
  void declare(Options& options) override {
    add_weight_input(options, input_, "WEIGHTS",
                     "A model, a PyTorch or safetensors file, or a model's folder");
    output_.declare(options);
    options.add("--sparsity", sparsity_, "The share to prune: 0.75 or 75%").value_name("S");
    options
        .add("--max-drop", max_drop_,
             "With data, in place of --sparsity: the deepest cut that loses no more of the score")
        .range(0, 100)
        .value_name("POINTS");
    options
        .add("--recover", recovery_steps_,
             "With data: steps of training towards the dense model after a cut; by default 0, or "
             "500 with --max-drop")
        .range(0, 1e9)
        .value_name("N");
    options.add("--resume", resumes_, "Goes on with a --recover or --max-drop that was stopped");
    options.add("--vector", config_.vector, "Rows that share their columns").value_name("V");
    options.add("--pattern", pattern_, "What is kept or pruned together")
        .choices(spellings_of(pattern_choices()));
    options.add("--search", search_, "How shfl-bw groups rows; kmeans is the paper's search")
        .choices(spellings_of(search_choices()));
    options.add("--include", included_, "Prunes only what matches; may be repeated")
        .value_name("GLOB")
        .one_at_a_time();
    options.add("--exclude", excluded_, "Leaves what matches as it is; may be repeated")
        .value_name("GLOB")
        .one_at_a_time();
    options.add("--data", sample_.data, "Images to calibrate and score on; labels are optional")
        .value_name("FOLDER");
    class_names_.declare(options);
    options.add("--source", sample_.source,
                "Sentences to calibrate and score on, one on each line");
    options.add("--reference", sample_.references, "Their translations, for BLEU; may be repeated")
        .one_at_a_time();
    options
        .add("--columns", sample_.columns,
             "The source and target of a file of pairs, by name or number")
        .value_name("A,B")
        .one_at_a_time();
    options.add("--tokenize", sample_.tokenize, "BLEU's tokenizer; by default the model's")
        .choices(spellings_of(to_choices(bleu_tokenizers())));
    options
        .add("--samples", sample_.count,
             "How many of them calibrate; by default 1,024 images or 3,000 sentences")
        .range(2);
    options
        .add("--limit", sample_.limit,
             "How many others are scored; by default 10,000 images or 1,000 sentences")
        .range(1);
    options
        .add("--allocation", allocation_,
             "With data: what S is a share of; by default compute, the multiply-adds")
        .choices(spellings_of(allocation_choices()));
    options.add("--seed", seed_, "Of the search").range(0);
    options.add_compute();
    options.examples =
        "With --data or --source, a model's layers are reconstructed from those examples, and the\n"
        "result is scored and timed. Without data, every 2-D and 4-D tensor of any file is cut by\n"
        "magnitude: exclude stems, embeddings and classifiers yourself. 'shflbw run' also "
        "fine-tunes.\n"
        "\nExamples:\n"
        "  shflbw prune resnet50.pth -o sparse.safetensors --sparsity 50% --data pictures\n"
        "  shflbw prune resnet50.pth -o sparse.safetensors --max-drop 1 --data pictures\n"
        "  shflbw prune en-de.safetensors -o sparse.safetensors --sparsity 50% --source text.en\n"
        "  shflbw prune any.pth -o cut.safetensors --sparsity 75% --exclude conv1 --exclude fc";
  }

  void run(const Console& console) override {
    const double asked = asked_sparsity();
    input_.path = locate_model(input_.path, console.err);
    output_.check(input_.path);
    for (const auto& examples : {sample_.data, sample_.source}) output_.check_spares(examples);
    for (const auto& references : sample_.references) output_.check_spares(references);
    if (!sample_.data.empty() || !sample_.source.empty()) {
      reconstruct_model(asked, console);
    } else if (is_compressing()) {
      fail_input("--max-drop and --recover need --data or --source");
    } else if (!sample_.references.empty() || sample_.count > 0 || sample_.limit > 0 ||
               !allocation_.empty()) {
      fail_input("--reference, --samples, --limit and --allocation need --data or --source");
    } else if (class_names_.is_given()) {
      fail_input("--class-names needs --data");
    } else if (!sample_.columns.empty() || !sample_.tokenize.empty()) {
      fail_input("--columns and --tokenize need --source");
    } else {
      cut_by_magnitude(asked, console);
    }
  }

 private:
  bool has_budget() const { return max_drop_ >= 0; }
  bool is_compressing() const { return has_budget() || recovery_steps_ > 0; }

  /// Under a budget, that of the first trial.
  double asked_sparsity() const {
    if (has_budget() == !sparsity_.empty()) {
      fail_input("{}", has_budget() ? "give --sparsity or --max-drop, not both"
                                    : "--sparsity is required, or else --max-drop");
    }
    if (resumes_ && !is_compressing()) fail_input("--resume needs --recover or --max-drop");
    if (!has_budget()) return parse_sparsity_option(sparsity_);
    if (!has_sparse_kernel(value_in(pattern_choices(), pattern_)))
      fail_input("--max-drop seeks speed, which {} does not give; leave out --pattern", pattern_);
    return prune::Budget().next_sparsity({}).value_or(0);
  }

  std::optional<CompressionRequest> compression(std::ostream& log) const {
    if (!is_compressing()) return std::nullopt;
    CompressionRequest request{recovery_steps_ < 0 ? prune::kUsualTrialSteps : recovery_steps_,
                               has_budget() ? std::optional(max_drop_) : std::nullopt,
                               output_.work_file(), resumes_};
    if (request.work_file.empty()) {
      log << "warning: the output is no file, so no work can be saved beside it\n";
    } else if (!resumes_ && exists(request.work_file)) {
      fail_input("{} holds the work of a stopped run; add --resume, or delete it to start anew",
                 request.work_file.string());
    }
    request.settings = Json::object({{"sparsity", sparsity_},
                                     {"max-drop", request.max_drop},
                                     {"recover", request.steps},
                                     {"vector", config_.vector},
                                     {"pattern", pattern_},
                                     {"search", search_},
                                     {"include", included_},
                                     {"exclude", excluded_},
                                     {"data", paths_of(sample_)},
                                     {"columns", sample_.columns},
                                     {"samples", sample_.count},
                                     {"tokenize", sample_.tokenize},
                                     {"allocation", allocation_},
                                     {"seed", seed_}})
                           .dump();
    return request;
  }

  void reconstruct_model(double asked, const Console& console) const {
    const std::optional<CompressionRequest> request = compression(console.err);
    const WeightFile weights = import_weights(input_, console.err);
    output_.check_writable(weights);
    const std::unique_ptr<Model> model = model_of(weights, console);
    class_names_.apply(*model, console);
    model->network().move_to(console.device);
    Json output = Json::object({});
    std::string written;
    const auto save = [&] {
      WeightFile file = to_weight_file(*model);
      copy_origin(weights, file);
      written = output_.write(file, console, output);
      // What is scored must be what the file holds.
      if (const WriteOptions stored = output_.options();
          stored.dtype.value_or(DType::kF32) != DType::kF32) {
        if (stored.dtype == DType::kI8) log_f32_layers(model->network(), console.err);
        load_state(model->network(), as_written(file, {.dtype = stored.dtype}), "the output");
      }
      if (request && !request->work_file.empty()) std::filesystem::remove(request->work_file);
    };
    RunResults results = cut_on_sample(*model, sample_, reconstruct_config(asked, model->network()),
                                       request, save, {console.err, console.err_is_terminal});
    results.model_bytes = output_.bytes();

    Table table({"layer", "shape", "sparsity", "speed-up"}, "llrr");
    for (const LayerResult& layer : results.layers) {
      if (layer.mask == nullptr) continue;
      table.add({layer.name, to_string(layer.shape), format_percent(layer.mask->sparsity()),
                 layer.speed ? format_speedup(layer.speed->time.speedup()) : "-"});
    }
    Json result = summary_json(results);
    result.set("has_answers", results.has_answers).set("output", output_.path().string());
    std::string text = results.is_pruned() ? table.str() : "";
    if (results.budget) {
      result.set("budget", budget_json(*results.budget));
      text += "\n" + results.budget->budget.describe(results.budget->trials) + "\n";
    }
    console.print(result, text + headline_text(results) + written);
  }

  std::unique_ptr<Model> model_of(const WeightFile& weights, const Console& console) const {
    const std::string name = input_.path.string();
    if (is_model_file(weights) && !std::filesystem::is_directory(input_.path))
      return restore_model(weights, name);
    const std::optional<Json> implied = implied_config(weights);
    if (!implied) {
      fail_input(
          "{}: these weights do not tell which model they are; first make a model of them "
          "with 'shflbw import {} --config CONFIG -o MODEL'",
          name, name);
    }
    const Config config = Config::parse(implied->dump(), "the config implied by " + name,
                                        {"model.init=" + Json(name).dump()});
    return imported_model(weights, name, config, console.err);
  }

  PruneConfig reconstruct_config(double sparsity, const Module& network) const {
    PruneConfig config = search_config(sparsity, prunable_layers(network));
    config.method = PruneMethod::kReconstruct;
    config.allocation =
        allocation_.empty() ? Allocation::kCompute : value_in(allocation_choices(), allocation_);
    return config;
  }

  void cut_by_magnitude(double asked, const Console& console) const {
    WeightFile file = read_weights(input_, console.err);
    output_.check_writable(file);
    drop_training_state(file);
    drop_tuning(file);
    const std::vector<PrunableLayer> tensors =
        naming_file(input_.path, [&] { return prunable_tensors(file); });
    const PrunePlan plan = make_plan(tensors, search_config(asked, tensors));

    Table table({"layer", "shape", "pattern", "sparsity", "|w| kept"}, "lllrr");
    Json layers = Json::list();
    for (size_t done = 0; const PlannedLayer& layer : plan) {
      if (console.err_is_terminal) {
        console.err << fmt::format("\rLayer {} of {}", ++done, plan.size()) << std::flush;
      }
      const double kept =
          layer.is_pruned() ? naming_file(input_.path, [&] { return cut_tensor(layer, file); }) : 1;
      const auto mask = file.masks.find(layer.name);
      const ListedTensor listed{layer.name, layer.aliases, &file.tensors.at(layer.name),
                                mask == file.masks.end() ? nullptr : &mask->second};
      layers.push(listed.json().set("kept_magnitude", kept));
      table.add({layer.name, to_string(layer.shape), listed.pattern_and_vector(),
                 format_percent(listed.sparsity()), format_percent(kept)});
    }
    if (console.err_is_terminal) console.err << "\r\033[K";

    const double counted = masked_sparsity(file);
    Json result =
        Json::object({{"asked_sparsity", asked}, {"sparsity", counted}, {"layers", layers}});
    const std::string written = output_.write(file, console, result);
    console.print(
        result, fmt::format("{}\nSparsity of the pruned layers: {} asked, {} counted\n{}",
                            table.str(), format_percent(asked), format_percent(counted), written));
  }

  PruneConfig search_config(double sparsity, const std::vector<PrunableLayer>& layers) const {
    PruneConfig config = config_;
    config.pattern = value_in(pattern_choices(), pattern_);
    config.search = value_in(search_choices(), search_);
    config.seed = seed_;
    config.sparsity = sparsity;
    select_layers(config, layers, included_, excluded_);
    return config;
  }

  WeightSource input_;
  WeightOutput output_;
  PruneConfig config_;
  std::string sparsity_;
  /// Both are negative if they were not given.
  double max_drop_ = -1;
  int64_t recovery_steps_ = -1;
  bool resumes_ = false;
  std::string pattern_ = spelling_in(pattern_choices(), config_.pattern);
  std::string search_ = spelling_in(search_choices(), config_.search);
  std::vector<std::string> included_;
  std::vector<std::string> excluded_;
  SampleRequest sample_;
  ClassNamesOption class_names_;
  std::string allocation_;
  int64_t seed_ = 0;
};

}  // namespace

std::unique_ptr<Command> make_prune_command() {
  return std::make_unique<PruneCommand>();
}

}  // namespace shflbw
