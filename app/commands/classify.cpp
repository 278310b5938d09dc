#include <shflbw/app/cli/class_names_option.h>
#include <shflbw/app/cli/model_loader.h>
#include <shflbw/app/commands/commands.h>
#include <shflbw/core/check.h>
#include <shflbw/core/text/format.h>
#include <shflbw/tasks/image/image_model.h>

namespace shflbw {
namespace {

class ClassifyCommand final : public Command {
 public:
  void declare(Options& options) override {
    options.add("MODEL", model_path_, "A model file or a checkpoint").required();
    options.add("IMAGE", image_paths_, "JPEG, PNG, GIF, BMP, WebP, TIFF or PNM files").required();
    options.add("-k,--top", top_, "How many classes to show for each image").range(1);
    class_names_.declare(options);
    loader_.declare(options);
    options.add_compute();
    options.examples = "shflbw classify runs/resnet50/model.safetensors cat.jpg dog.png --top 3";
  }

  void run(const Console& console) override {
    const std::unique_ptr<Model> loaded = loader_.load(model_path_, console);
    class_names_.apply(*loaded, console);
    const auto* model = dynamic_cast<const ImageModel*>(loaded.get());
    if (model == nullptr) {
      fail_input("{} does not classify images; try 'shflbw translate'", model_path_.string());
    }
    bool lacked_memory = false;
    for (const std::filesystem::path& path : image_paths_) {
      try {
        const Image image = read_image(path, model->config().preprocessing.exif);
        add_result(*model, path, model->classify(image, top_));
      } catch (const InputError& error) {
        add_fault(path, error);
      } catch (const ImageOutOfMemory& error) {
        add_fault(path, error);
        lacked_memory = true;
      }
    }
    log_kernel_choices(*model, console);
    console.print(Json::object({{"images", results_}}), text_);
    if (faults_.empty()) return;
    const std::string message = "cannot read these images:" + faults_;
    if (lacked_memory) throw ImageOutOfMemory(message);
    throw InputError(message);
  }

 private:
  void add_fault(const std::filesystem::path& path, const std::exception& error) {
    results_.push(Json::object({{"file", path.string()}, {"error", error.what()}}));
    faults_ += "\n  " + printable_text(error.what());
  }

  void add_result(const ImageModel& model, const std::filesystem::path& path,
                  const std::vector<ClassProbability>& likeliest) {
    Json classes = Json::list();
    text_ += printable_text(path.string()) + "\n";
    for (const auto& [label, probability] : likeliest) {
      const std::string name = model.class_name(label);
      classes.push(Json::object({{"label", label}, {"name", name}, {"probability", probability}}));
      const bool is_raw = model.config().outputs == ClassOutputs::kRaw;
      const std::string shown =
          is_raw ? fmt::format("{:.4g}", probability) : format_percent(probability);
      text_ += fmt::format("  {:>6}  {}\n", shown, printable_text(name));
    }
    results_.push(Json::object({{"file", path.string()}, {"classes", classes}}));
  }

  std::filesystem::path model_path_;
  std::vector<std::filesystem::path> image_paths_;
  ModelLoader loader_;
  ClassNamesOption class_names_;
  int64_t top_ = 5;
  Json results_ = Json::list();
  std::string text_;
  std::string faults_;
};

}  // namespace

std::unique_ptr<Command> make_classify_command() {
  return std::make_unique<ClassifyCommand>();
}

}  // namespace shflbw
