#include <shflbw/app/cli/weight_input.h>
#include <shflbw/app/commands/commands.h>
#include <shflbw/app/commands/weight_output.h>
#include <shflbw/tasks/import/foreign_weights.h>
#include <shflbw/tasks/int8_tuning.h>
#include <shflbw/tasks/model.h>

namespace shflbw {
namespace {

class ExportCommand final : public Command {
 public:
  void declare(Options& options) override {
    add_weight_input(options, input_, "FILE", "A checkpoint, a model or any weight file");
    output_.declare(options);
    options.examples =
        "Examples:\n"
        "  shflbw export runs/a/model.safetensors -o small.safetensors --dtype f16\n"
        "  shflbw export runs/a/model.safetensors -o for_pytorch.safetensors --format dense";
  }

  void run(const Console& console) override {
    input_.path = locate_model(input_.path, console.err);
    output_.check(input_.path);
    WeightFile file = read_weights(input_, console.err);
    drop_training_state(file);
    if (output_.options().dtype == DType::kI8 && is_model_file(file)) {
      const std::unique_ptr<Model> model = restore_model(file, input_.path.string());
      if (!is_ready_for_int8(file)) {
        tune_without_examples(*model);
        store_tuning(model->network(), file);
      }
      log_f32_layers(model->network(), console.err);
    }
    Json result = Json::object();
    const std::string written = output_.write(file, console, result);
    console.print(result, written);
  }

 private:
  WeightSource input_;
  WeightOutput output_;
};

}  // namespace

std::unique_ptr<Command> make_export_command() {
  return std::make_unique<ExportCommand>();
}

}  // namespace shflbw
