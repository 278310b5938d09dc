#pragma once

#include <filesystem>

#include <shflbw/app/cli/command.h>
#include <shflbw/core/check.h>
#include <shflbw/tasks/image/image_model.h>

namespace shflbw {

class ClassNamesOption {
 public:
  void declare(Options& options) {
    options.add("--class-names", file_, "Images: the names of the model's outputs, in their order")
        .value_name("FILE");
  }

  bool is_given() const { return !file_.empty(); }

  void apply(Model& model, const Console& console) const {
    if (!is_given()) return;
    auto* classifier = dynamic_cast<ImageModel*>(&model);
    if (classifier == nullptr) fail_input("--class-names is for a model that classifies images");
    classifier->name_classes(file_, console.err);
  }

 private:
  std::filesystem::path file_;
};

}  // namespace shflbw
