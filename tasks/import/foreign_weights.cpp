#include <ostream>
#include <utility>

#include <shflbw/core/check.h>
#include <shflbw/core/io/diagnosis.h>
#include <shflbw/core/io/torch_masks.h>
#include <shflbw/core/text/format.h>
#include <shflbw/models/name_map.h>
#include <shflbw/tasks/import/folder_json.h>
#include <shflbw/tasks/import/foreign_weights.h>
#include <shflbw/tasks/import/hub_cache.h>
#include <shflbw/tasks/import/marian.h>
#include <shflbw/tasks/import/resnet_folder.h>
#include <shflbw/tasks/import/resnet_shape.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;

WeightFile read_model_folder(const fs::path& folder) {
  if (!fs::exists(folder / kFolderConfig)) {
    fail_input("{}: is a folder without a model's {}; give a weight file", folder.string(),
               kFolderConfig);
  }
  const JsonValue config = read_folder_json(folder / kFolderConfig);
  if (is_timm_config(config)) return read_resnet_folder(folder);
  const std::string type = config["model_type"].text();
  if (type == "resnet") return read_resnet_folder(folder);
  if (type == "marian") return read_marian_folder(folder);
  fail_input(
      "{}: model_type is '{}', but only 'marian' and 'resnet' can be run; 'shflbw prune' without "
      "--data cuts the weight file of any model",
      (folder / kFolderConfig).string(), type);
}

void warn_of_notes(const std::vector<std::string>& notes, const fs::path& path, std::ostream& log) {
  for (const std::string& note : notes) {
    log << fmt::format("warning: {}: {}\n", path.string(), printable_text(note));
  }
}

}  // namespace

WeightFile read_weights(const WeightSource& source, std::ostream& log) {
  std::error_code error;
  WeightFile file;
  const fs::path path = locate_model(source.path, log);
  if (!fs::is_directory(path, error)) {
    file = read_weight_file(source.path, source.part);
    naming_file(source.path, [&] { fold_torch_masks(file); });
  } else if (source.part.empty()) {
    file = read_model_folder(path);
  } else {
    fail_input("{}: a folder has no parts; leave '{}' out", source.path.string(), source.part);
  }
  warn_of_notes(std::exchange(file.notes, {}), source.path, log);
  return file;
}

WeightFile import_weights(const WeightSource& source, std::ostream& log) {
  WeightFile file = read_weights(source, log);
  drop_training_state(file);
  if (is_model_file(file)) return file;
  const bool is_resnet = naming_file(source.path, [&] {
    file = with_model_names(std::move(file));
    return resnet_shape(file.tensors).has_value();
  });
  const fs::path name = source.path.filename();
  if (is_resnet && (name == "model.safetensors" || name == "pytorch_model.bin") &&
      fs::exists(source.path.parent_path() / kFolderConfig)) {
    file.notes.push_back(fmt::format(
        "the {} beside it is not read; give the folder to use its preprocessing and class names",
        kFolderConfig));
  }
  warn_of_notes(std::exchange(file.notes, {}), source.path, log);
  return file;
}

bool came_from_folder(const WeightFile& model) {
  return came_from_marian(model) || came_from_resnet_folder(model);
}

void write_model_folder(const fs::path& folder, const WeightFile& model,
                        const WriteOptions& options, std::ostream& log) {
  const auto write = came_from_marian(model) ? write_marian_folder : write_resnet_folder;
  warn_of_notes(write(folder, model, options), folder, log);
}

}  // namespace shflbw
