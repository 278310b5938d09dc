#include <ostream>

#include <shflbw/app/cli/model_loader.h>
#include <shflbw/core/check.h>
#include <shflbw/core/text/format.h>

namespace shflbw {

void ModelLoader::declare(Options& options) {
  options.add_kernels();
  options
      .add("--weights", weights_,
           "Of CPU kernels: f16 halves the bytes read, and int8 computes in integers")
      .choices({"f32", "f16", "int8"});
  options.add("--keep-f32", f32_layers_, "Layers that --weights leaves in f32; may be repeated")
      .value_name("GLOB")
      .one_at_a_time();
}

KernelTypes ModelLoader::types(Device device) const {
  const DType storage = dtype_named(weights_);
  require_device_for(storage, device);
  if (storage == DType::kF32 && !f32_layers_.empty())
    fail_input("--keep-f32 goes with --weights int8 or f16");
  return {storage, f32_layers_};
}

std::unique_ptr<Model> ModelLoader::load(const std::filesystem::path& path,
                                         const Console& console) const {
  return load_packed_model(path, console.device, console.kernels, types(console.device));
}

void log_kernel_choices(const Model& model, const Console& console) {
  if (console.kernels != Kernels::kAuto) return;
  for (const Named<Weight>& weight : model.network().weights()) {
    if (weight.item->mask() == nullptr) continue;
    console.err << printable_text(weight.name) << "  " << weight.item->kernel_description() << '\n';
  }
}

}  // namespace shflbw
