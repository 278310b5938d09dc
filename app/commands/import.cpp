#include <shflbw/app/cli/weight_input.h>
#include <shflbw/app/commands/commands.h>
#include <shflbw/app/commands/weight_output.h>
#include <shflbw/core/check.h>
#include <shflbw/core/text/format.h>
#include <shflbw/tasks/import/foreign_weights.h>
#include <shflbw/tasks/import/implied_config.h>
#include <shflbw/train/run/imported_model.h>

namespace shflbw {
namespace {

class ImportCommand final : public Command {
 public:
  void declare(Options& options) override {
    add_weight_input(options, input_, "WEIGHTS",
                     "A PyTorch or safetensors file, or a model's folder");
    options.add("--config", config_path_,
                "A config that describes the model; not needed for an ImageNet ResNet or a folder");
    options.add_overrides(overrides_);
    output_.declare(options);
    options.examples =
        "Examples:\n"
        "  shflbw import resnet50.pth -o resnet50.safetensors --set data.resize=232\n"
        "  shflbw import resnet20.th --config configs/cifar10/resnet20.yaml -o r20.safetensors\n"
        "  shflbw import opus-mt-en-de/ -o en-de.safetensors";
  }

  void run(const Console& console) override {
    input_.path = locate_model(input_.path, console.err);
    output_.check(input_.path);
    if (input_.part.empty()) input_.part = part_in_config();
    const WeightFile weights = import_weights(input_, console.err);
    const std::unique_ptr<Model> model =
        imported_model(weights, input_.path.string(), config_for(weights), console.err);
    WeightFile file = to_weight_file(*model);
    copy_origin(weights, file);

    const int64_t parameters = model->network().learned_count();
    Json result = Json::object({{"parameters", parameters}});
    const std::string written = output_.write(file, console, result);
    console.print(result,
                  fmt::format("Imported {} parameters\n{}", format_count(parameters), written));
  }

 private:
  std::string part_in_config() const {
    const Config config = config_path_.empty() ? Config::parse("", "--set", overrides_)
                                               : Config::load(config_path_, overrides_);
    return config.root().section("model").text("init_part", "");
  }

  Config config_for(const WeightFile& weights) const {
    std::vector<std::string> overrides = overrides_;
    overrides.push_back("model.init=" + Json(input_.path.string()).dump());
    if (!config_path_.empty()) return Config::load(config_path_, overrides);
    if (is_model_file(weights) && !std::filesystem::is_directory(input_.path)) {
      fail_input("{} is a model already; give --config to change its settings",
                 input_.path.string());
    }
    const std::optional<Json> implied = implied_config(weights);
    if (!implied) {
      fail_input(
          "{}: these weights do not tell which model they are; describe it with --config, "
          "or for Marian give the whole folder",
          input_.path.string());
    }
    return Config::parse(implied->dump(), "the config implied by " + input_.path.string(),
                         overrides);
  }

  WeightSource input_;
  std::filesystem::path config_path_;
  std::vector<std::string> overrides_;
  WeightOutput output_;
};

}  // namespace

std::unique_ptr<Command> make_import_command() {
  return std::make_unique<ImportCommand>();
}

}  // namespace shflbw
