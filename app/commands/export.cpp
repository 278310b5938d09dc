#include <shflbw/app/cli/weight_input.h>
#include <shflbw/app/commands/commands.h>
#include <shflbw/app/commands/weight_output.h>
#include <shflbw/tasks/import/foreign_weights.h>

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
    output_.check(input_.path);
    WeightFile file = read_weights(input_, console.err);
    drop_training_state(file);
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
