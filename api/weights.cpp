#include <shflbw/api/weights.h>
#include <shflbw/layers/state.h>

namespace shflbw {

void save_weights(const Module& model, const std::filesystem::path& file) {
  write_weight_file(file, state_of(model));
}

void load_weights(Module& model, const std::filesystem::path& file) {
  load_state(model, read_weight_file(file), file.string());
}

}  // namespace shflbw
