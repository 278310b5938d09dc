#include <ostream>

#include <shflbw/app/cli/sparsity_option.h>
#include <shflbw/app/commands/commands.h>
#include <shflbw/app/commands/weight_listing.h>
#include <shflbw/app/commands/weight_output.h>
#include <shflbw/core/check.h>
#include <shflbw/core/io/diagnosis.h>
#include <shflbw/core/text/format.h>
#include <shflbw/core/text/table.h>
#include <shflbw/prune/plan.h>
#include <shflbw/tasks/config/choices.h>
#include <shflbw/tasks/import/foreign_weights.h>
#include <shflbw/train/plan/prune_config.h>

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

class PruneCommand final : public Command {
 public:
  void declare(Options& options) override {
    options.add("WEIGHTS", path_, "A model, a PyTorch or safetensors file, or a Marian folder")
        .required();
    output_.declare(options);
    options.add("--sparsity", sparsity_, "The share to prune from each tensor: 0.75 or 75%")
        .required()
        .value_name("S");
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
    options.add("--seed", seed_, "Of the search").range(0);
    options.add_compute();
    options.examples =
        "Every 2-D and 4-D tensor is cut by magnitude, with no training: exclude stems, "
        "embeddings\n"
        "and classifiers yourself. 'shflbw run' also fine-tunes.\n\nExample:\n"
        "  shflbw prune resnet50.pth -o cut.safetensors --sparsity 75% --exclude conv1 --exclude "
        "fc";
  }

  void run(const Console& console) override {
    const double asked = parse_sparsity_option(sparsity_);
    output_.check(path_);
    WeightFile file = read_weights(path_);
    drop_training_state(file);
    const PrunePlan plan =
        make_plan(naming_file(path_, [&] { return prunable_tensors(file); }), prune_config(asked));

    Table table({"layer", "shape", "pattern", "sparsity", "|w| kept"}, "lllrr");
    Json layers = Json::list();
    for (size_t done = 0; const PlannedLayer& layer : plan) {
      if (console.err_is_terminal) {
        console.err << fmt::format("\rLayer {} of {}", ++done, plan.size()) << std::flush;
      }
      const double kept =
          layer.is_pruned() ? naming_file(path_, [&] { return cut_tensor(layer, file); }) : 1;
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

 private:
  PruneConfig prune_config(double sparsity) const {
    PruneConfig config = config_;
    config.pattern = value_in(pattern_choices(), pattern_);
    config.search = value_in(search_choices(), search_);
    config.seed = seed_;
    config.sparsity = included_.empty() ? sparsity : 0;
    for (const std::string& glob : included_) config.layers.push_back({glob, sparsity});
    for (const std::string& glob : excluded_) config.layers.push_back({glob, 0});
    return config;
  }

  std::filesystem::path path_;
  WeightOutput output_;
  PruneConfig config_;
  std::string sparsity_;
  std::string pattern_ = spelling_in(pattern_choices(), config_.pattern);
  std::string search_ = spelling_in(search_choices(), config_.search);
  std::vector<std::string> included_;
  std::vector<std::string> excluded_;
  int64_t seed_ = 0;
};

}  // namespace

std::unique_ptr<Command> make_prune_command() {
  return std::make_unique<PruneCommand>();
}

}  // namespace shflbw
