// Safetensors, our model files and PyTorch files. Whatever loads must also be written back.

#include <shflbw/core/error.h>
#include <shflbw/core/io/torch_masks.h>
#include <shflbw/core/io/weight_file.h>
#include <shflbw/models/name_map.h>

namespace shflbw {
namespace {

void load_and_export(std::string_view bytes) {
  try {
    WeightFile file = parse_weight_file(bytes);
    fold_torch_masks(file);
    write_weight_file("/dev/null", file, {WeightFormat::kSparse, DType::kF16});
    write_weight_file("/dev/null", file, {WeightFormat::kDense});
    write_weight_file("/dev/null", with_model_names(file), {WeightFormat::kDense});
  } catch (const InputError&) {  // NOLINT(bugprone-empty-catch): the one right way to fail
  }
}

}  // namespace
}  // namespace shflbw

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer calls it by this name.
extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  shflbw::load_and_export({data, size});
  return 0;
}
