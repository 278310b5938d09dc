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
    options.add("WEIGHTS", path_, "A PyTorch or safetensors file, or a Marian folder").required();
    options.add("--config", config_path_,
                "A config that describes the model; not needed for torchvision or Marian");
    options.add_overrides(overrides_);
    output_.declare(options);
    options.examples =
        "Examples:\n"
        "  shflbw import resnet50.pth -o resnet50.safetensors --set data.resize=232\n"
        "  shflbw import resnet20.th --config configs/cifar10/resnet20.yaml -o r20.safetensors\n"
        "  shflbw import opus-mt-en-de/ -o en-de.safetensors";
  }

  void run(const Console& console) override {
    output_.check(path_);
    const WeightFile weights = import_weights(path_);
    const std::unique_ptr<Model> model =
        imported_model(weights, path_.string(), config_for(weights), console.err);
    WeightFile file = to_weight_file(*model);
    copy_origin(weights, file);

    const int64_t parameters = model->network().learned_count();
    Json result = Json::object({{"parameters", parameters}});
    const std::string written = output_.write(file, console, result);
    console.print(result,
                  fmt::format("Imported {} parameters\n{}", format_count(parameters), written));
  }

 private:
  Config config_for(const WeightFile& weights) const {
    std::vector<std::string> overrides = overrides_;
    overrides.push_back("model.init=" + Json(path_.string()).dump());
    if (!config_path_.empty()) return Config::load(config_path_, overrides);
    if (is_model_file(weights) && !std::filesystem::is_directory(path_)) {
      fail_input("{} is a model already; give --config to change its settings", path_.string());
    }
    const std::optional<Json> implied = implied_config(weights);
    if (!implied) {
      fail_input(
          "{}: these weights do not tell which model they are; describe it with --config, "
          "or for Marian give the whole folder",
          path_.string());
    }
    return Config::parse(implied->dump(), "the config implied by " + path_.string(), overrides);
  }

  std::filesystem::path path_;
  std::filesystem::path config_path_;
  std::vector<std::string> overrides_;
  WeightOutput output_;
};

}  // namespace

std::unique_ptr<Command> make_import_command() {
  return std::make_unique<ImportCommand>();
}

}  // namespace shflbw
