#pragma once

#include <shflbw/app/cli/command.h>
#include <shflbw/tasks/model.h>

namespace shflbw {

/// --kernels, --weights and --keep-f32, for the commands that run a model.
class ModelLoader {
 public:
  void declare(Options& options);

  /// Throws an InputError if the device has no such kernels.
  KernelTypes types(Device device) const;
  std::unique_ptr<Model> load(const std::filesystem::path& path, const Console& console) const;

 private:
  std::string weights_ = "f32";
  std::vector<std::string> f32_layers_;
};

/// Under --kernels auto, logs what each layer chose for the sizes that it has seen.
void log_kernel_choices(const Model& model, const Console& console);

}  // namespace shflbw
