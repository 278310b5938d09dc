#include <shflbw/core/io/diagnosis.h>
#include <shflbw/core/io/weight_file.h>
#include <shflbw/models/name_map.h>
#include <shflbw/tasks/import/foreign_weights.h>
#include <shflbw/tasks/import/marian.h>

namespace shflbw {

WeightFile read_weights(const std::filesystem::path& path) {
  std::error_code error;
  return std::filesystem::is_directory(path, error) ? read_marian_folder(path)
                                                    : read_weight_file(path);
}

WeightFile import_weights(const std::filesystem::path& path) {
  WeightFile file = read_weights(path);
  drop_training_state(file);
  if (is_model_file(file)) return file;
  return naming_file(path, [&] { return with_model_names(std::move(file)); });
}

}  // namespace shflbw
