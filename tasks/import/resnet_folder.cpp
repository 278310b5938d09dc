#include <algorithm>
#include <array>
#include <utility>

#include <shflbw/core/check.h>
#include <shflbw/core/io/diagnosis.h>
#include <shflbw/core/io/file.h>
#include <shflbw/core/io/origin.h>
#include <shflbw/models/name_map.h>
#include <shflbw/tasks/import/folder_json.h>
#include <shflbw/tasks/import/folder_weights.h>
#include <shflbw/tasks/import/hub_resnet.h>
#include <shflbw/tasks/import/resnet_folder.h>
#include <shflbw/tasks/import/resnet_shape.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;

constexpr std::array kResNetSettings = {kFolderConfig, kHubImageProcessor, kHubProcessor};
/// An empty asset. Earlier releases followed fewer settings, so in a file without it, a model may
/// differ from its folder though nobody has changed it.
constexpr const char* kWhollyRead = "wholly_read";

std::string resnet_settings_asset(std::string_view file_name) {
  return fmt::format("{}.resnet.{}", kOriginPrefix, file_name);
}

bool are_timms(const HubFiles& files) {
  return is_timm_config(JsonValue::parse(files.at(kFolderConfig), kFolderConfig));
}

HubResNet read_hub_files(const HubFiles& files) {
  return are_timms(files) ? read_timm_files(files) : read_transformers_files(files);
}

/// As a model file would give it back. A class without a name is called by its label.
ImageModelConfig hub_model(const HubResNet& settings, ResNetConfig network) {
  // A config must have a class, though a backbone has no classifier.
  const bool has_classifier = network.classes > 0;
  network.classes = std::max<int64_t>(network.classes, 1);
  ImageModelConfig model{network, settings.preprocessing};
  if (has_classifier) model.outputs = settings.outputs;
  if (has_classifier && !settings.class_names.empty()) {
    if (const int64_t last = settings.class_names.rbegin()->first; last >= network.classes) {
      fail_input("{} names the label {}, but the weights have only {} classes", kFolderConfig, last,
                 network.classes);
    }
    for (int64_t label = 0; label < network.classes; ++label) {
      const auto name = settings.class_names.find(label);
      model.class_names.push_back(name == settings.class_names.end() ? std::to_string(label)
                                                                     : name->second);
    }
  }
  WeightFile file;
  describe_image_model(model, file);
  return described_image_model(file, "the preprocessing that its settings give");
}

/// The key of a count of classes that is not `classes`, or nothing.
std::string stale_class_count(const HubResNet& settings, int64_t classes) {
  for (const auto& [key, count] : settings.class_counts) {
    if (count != classes) return key;
  }
  return "";
}

/// Whether the two give every picture the same values, but for a shift by one pixel.
bool prepare_alike(Preprocessing first, Preprocessing second) {
  for (Preprocessing* input : {&first, &second}) {
    const int64_t side = std::min(input->size.height, input->size.width);
    input->resize = input->resize_to ? 0 : std::max(input->resize, side);
    input->centring = {};
  }
  return first == second;
}

/// A backbone of transformers that has gained a classifier gets the names of a whole model.
WeightFile with_classifier_names(WeightFile model) {
  constexpr std::string_view kBody = "resnet.";
  Origin origin = origin_of(model).value_or(Origin());
  const auto is_classifier = [](const OriginTensor& tensor) {
    return std::ranges::count(tensor.parts, "fc.weight") > 0;
  };
  if (std::ranges::any_of(origin.tensors, is_classifier)) return model;
  const auto in_body = [&](const std::string& name) {
    return name.starts_with(kBody) ? name : std::string(kBody) + name;
  };
  for (OriginTensor& tensor : origin.tensors) tensor.name = in_body(tensor.name);
  for (const auto& [name, tensor] : std::exchange(origin.unused, {}))
    origin.unused[in_body(name)] = tensor;
  for (const std::string part : {"weight", "bias"}) {
    const Shape& shape = model.tensors.at("fc." + part).shape();
    origin.tensors.push_back({"classifier.1." + part, shape, {"fc." + part}, shape});
  }
  set_origin(model, origin);
  return model;
}

/// Rewrites the settings that `model` has outdated, and returns notes on what they cannot say.
std::vector<std::string> update_hub_files(const WeightFile& model, HubFiles& files) {
  const bool is_timm = are_timms(files);
  const bool was_wholly_read = model.assets.contains(resnet_settings_asset(kWhollyRead));
  ImageModelConfig present = described_image_model(model, "the model");
  HubResNet settings = read_hub_files(files);
  const bool has_other_count = !stale_class_count(settings, present.network.classes).empty() ||
                               settings.class_counts.empty();
  if (has_other_count) settings.class_names.clear();
  const ImageModelConfig original = hub_model(settings, present.network);
  if (!was_wholly_read && !has_other_count) present.outputs = original.outputs;
  if (model.tensors.contains("fc.weight") &&
      (has_other_count || present.class_names != original.class_names ||
       present.outputs != original.outputs)) {
    (is_timm ? write_timm_classes : write_transformers_classes)(present, files);
  }
  if (present.preprocessing == original.preprocessing) return {};
  if (!was_wholly_read) {
    return {fmt::format(
        "the model was imported by an earlier release, so the folder keeps its preprocessing, {}, "
        "though the model's is {}",
        to_json(original.preprocessing).dump(), to_json(present.preprocessing).dump())};
  }
  (is_timm ? write_timm_preprocessing : write_transformers_preprocessing)(present.preprocessing,
                                                                          files);
  const Preprocessing written = hub_model(read_hub_files(files), present.network).preprocessing;
  if (prepare_alike(written, present.preprocessing)) return {};
  return {fmt::format("{} cannot prepare pictures as the model does, {}, and will use {}",
                      is_timm ? "timm" : "transformers", to_json(present.preprocessing).dump(),
                      to_json(written).dump())};
}

}  // namespace

bool is_timm_config(const JsonValue& config) {
  return config.has("architecture");
}

WeightFile read_resnet_folder(const fs::path& folder) {
  HubFiles files;
  for (const char* name : kResNetSettings) {
    if (fs::exists(folder / name)) files[name] = read_folder_text(folder / name);
  }
  const HubResNet settings = naming_file(folder, [&] { return read_hub_files(files); });
  WeightFile model = read_folder_weights(folder);
  model.notes.insert(model.notes.end(), settings.notes.begin(), settings.notes.end());
  naming_file(folder, [&] {
    model = with_model_names(std::move(model));
    const std::optional<ResNetConfig> network = resnet_shape(model.tensors);
    if (!network) fail_input("the config is that of a ResNet, but the weights are not");
    describe_image_model(hub_model(settings, *network), model);
    const std::string stale = stale_class_count(settings, network->classes);
    if (network->classes > 0 && !stale.empty()) {
      model.notes.push_back(fmt::format(
          "{} in {} is {}, but the weights have {} classes, so its library would not load the "
          "classifier; 'shflbw export --format dense' writes a folder that it does",
          stale, kFolderConfig, settings.class_counts.at(stale), network->classes));
    }
  });
  for (const auto& [name, text] : files) model.assets[resnet_settings_asset(name)] = text;
  model.assets[resnet_settings_asset(kWhollyRead)] = "";
  return model;
}

bool came_from_resnet_folder(const WeightFile& model) {
  return model.assets.contains(resnet_settings_asset(kFolderConfig));
}

std::vector<std::string> write_resnet_folder(const fs::path& folder, const WeightFile& model,
                                             const WriteOptions& options) {
  HubFiles files;
  for (const char* name : kResNetSettings) {
    const auto asset = model.assets.find(resnet_settings_asset(name));
    if (asset != model.assets.end()) files[name] = asset->second;
  }
  std::vector<std::string> notes = update_hub_files(model, files);
  files.at(kFolderConfig) = with_stored_type(files.at(kFolderConfig), model, options);
  const bool needs_names = !are_timms(files) && model.tensors.contains("fc.weight");
  write_weight_file(folder / "model.safetensors",
                    needs_names ? with_classifier_names(model) : model, options);
  for (const auto& [name, text] : files) write_file(folder / name, text);
  return notes;
}

}  // namespace shflbw
