#pragma once

#include <shflbw/app/cli/command.h>
#include <shflbw/tasks/model.h>

namespace shflbw {

/// --kernels and --weights, for the commands that run a model.
class ModelLoader {
 public:
  void declare(Options& options);

  /// Throws an InputError if the device has no such kernels.
  DType storage(Device device) const;
  std::unique_ptr<Model> load(const std::filesystem::path& path, const Console& console) const;

 private:
  std::string weights_ = "f32";
};

/// Under --kernels auto, logs what each layer chose for the sizes that it has seen.
void log_kernel_choices(const Model& model, const Console& console);

}  // namespace shflbw
