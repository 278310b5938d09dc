#include <algorithm>
#include <array>
#include <cctype>
#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/core/io/diagnosis.h>
#include <shflbw/core/io/file.h>
#include <shflbw/core/io/origin.h>
#include <shflbw/core/text/near_names.h>
#include <shflbw/models/name_map.h>
#include <shflbw/tasks/image/image_config.h>
#include <shflbw/tasks/import/folder_json.h>
#include <shflbw/tasks/import/folder_weights.h>
#include <shflbw/tasks/import/resnet_folder.h>
#include <shflbw/tasks/import/resnet_shape.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;

constexpr const char* kHubProcessor = "preprocessor_config.json";

std::string resnet_settings_asset(std::string_view file_name) {
  return fmt::format("{}.resnet.{}", kOriginPrefix, file_name);
}

/// What a folder says beside its weights.
struct HubSettings {
  Preprocessing preprocessing;
  std::vector<std::string> class_names;
  /// The settings of its preprocessing that we cannot follow.
  std::vector<std::string> ignored;
};

std::vector<double> json_numbers(const JsonValue& list) {
  std::vector<double> numbers;
  for (const JsonValue& item : list.items()) numbers.push_back(item.number());
  return numbers;
}

/// Both libraries scale the short side to the size over the share that the crop keeps.
int64_t resize_for_crop(ImageSize size, const JsonValue& settings) {
  constexpr double kUsualShare = 0.875;
  constexpr double kLeastShare = 0.1;
  const double share = settings.has("crop_pct") ? settings["crop_pct"].number() : kUsualShare;
  if (share < kLeastShare || share > 1) {
    fail_input("crop_pct is {}, but must be from {} to 1", share, kLeastShare);
  }
  return static_cast<int64_t>(static_cast<double>(std::min(size.height, size.width)) / share);
}

/// From a list, or from an object whose keys are the labels.
std::vector<std::string> json_class_names(const JsonValue& names) {
  std::vector<std::string> ordered;
  if (names.is_object()) {
    const size_t count = names.members().size();
    for (size_t i = 0; i < count; ++i) ordered.push_back(names[std::to_string(i)].text());
  } else {
    for (const JsonValue& name : names.items()) ordered.push_back(name.text());
  }
  // What transformers calls classes that nobody has named.
  if (!ordered.empty() && ordered.front() == "LABEL_0") ordered.clear();
  return ordered;
}

/// "resnet50" and "wide_resnet50_2" are, but "resnet50d" and "resnetblur50" are not.
bool is_plain_timm_resnet(std::string_view name) {
  for (const std::string_view start : {"tv_", "ssl_", "swsl_", "gluon_", "wide_"}) {
    if (name.starts_with(start)) name.remove_prefix(start.size());
  }
  constexpr std::string_view kFamily = "resnet";
  if (!name.starts_with(kFamily)) return false;
  const size_t end = std::min(name.find_first_not_of("0123456789", kFamily.size()), name.size());
  return end == name.size() || name.substr(end) == "_2" || name.substr(end) == "_v1b";
}

void require_plain_timm_resnet(const JsonValue& config) {
  // These show in the tensors, or matter only in training.
  constexpr auto kHarmless = std::to_array<std::string_view>(
      {"layers", "channels", "base_width", "num_classes", "in_chans", "drop_rate", "drop_path_rate",
       "drop_block_rate", "zero_init_last"});
  constexpr int64_t kUndilatedStride = 32;
  const std::string architecture = config["architecture"].text();
  if (!is_plain_timm_resnet(architecture)) {
    fail_input(
        "timm's '{}' cannot be run, only its plain and wide ResNets; 'shflbw prune' without --data "
        "cuts the weight file of any model",
        architecture);
  }
  std::map<std::string, JsonValue> arguments;
  if (config.has("model_args")) arguments = config["model_args"].members();
  if (config.has("global_pool")) arguments.emplace("global_pool", config["global_pool"]);
  for (const auto& [key, value] : arguments) {
    if (key == "output_stride") {
      if (value.integer() != kUndilatedStride) refuse_resnet_variant("output_stride dilates it");
    } else if (key == "global_pool") {
      if (value.text() != "avg") refuse_resnet_variant("its global_pool is not 'avg'");
    } else if (std::ranges::count(kHarmless, key) == 0) {
      refuse_resnet_variant(fmt::format("model_args sets '{}'", key));
    }
  }
}

HubSettings timm_settings(const JsonValue& config) {
  require_plain_timm_resnet(config);
  // Older folders have these keys at the top.
  const JsonValue data = config.has("pretrained_cfg") ? config["pretrained_cfg"] : config;
  HubSettings settings;
  Preprocessing& input = settings.preprocessing;
  if (data.has("input_size")) {
    const std::vector<int64_t> size = data["input_size"].integers();
    if (size.size() != 3) fail_input("input_size must be [channels, height, width]");
    input.size = {size[1], size[2]};
  }
  input.resize = resize_for_crop(input.size, data);
  if (data.has("mean")) input.mean = json_numbers(data["mean"]);
  if (data.has("std")) input.deviation = json_numbers(data["std"]);
  const std::string filter = data.has("interpolation") ? data["interpolation"].text() : "bicubic";
  input.filter = filter == "bilinear" ? Filter::kBilinear : Filter::kBicubic;
  if (filter != "bilinear" && filter != "bicubic") settings.ignored.emplace_back("interpolation");
  if (data.has("crop_mode") && data["crop_mode"].text() != "center") {
    settings.ignored.emplace_back("crop_mode");
  }
  for (const char* key : {"label_names", "labels"}) {
    if (config.has(key)) settings.class_names = json_class_names(config[key]);
  }
  return settings;
}

/// As ConvNextImageProcessor does, which transformers uses for its ResNets.
void read_processor(const JsonValue& processor, HubSettings& settings) {
  constexpr int64_t kPillowBilinear = 2;
  constexpr int64_t kPillowBicubic = 3;
  // From this size on, the processor squashes the picture to a square.
  constexpr int64_t kLeastSquashedSide = 384;
  const auto is_off = [&](const char* key) {
    return processor.has(key) && !processor[key].boolean();
  };
  Preprocessing& input = settings.preprocessing;
  const JsonValue size = processor["size"];
  const bool has_sides = size.is_object() && !size.has("shortest_edge");
  if (has_sides) {
    input.size = {size["height"].integer(), size["width"].integer()};
  } else {
    const int64_t side = (size.is_object() ? size["shortest_edge"] : size).integer();
    input.size = {side, side};
  }
  const bool squashes = has_sides || input.size.height >= kLeastSquashedSide;
  input.resize = squashes ? 0 : resize_for_crop(input.size, processor);
  if (squashes) settings.ignored.emplace_back("resizing without a crop");
  input.centring = Preprocessing::Centring::kDown;

  input.mean =
      processor.has("image_mean") ? json_numbers(processor["image_mean"]) : std::vector{0.5};
  input.deviation =
      processor.has("image_std") ? json_numbers(processor["image_std"]) : std::vector{0.5};
  if (is_off("do_normalize")) {
    input.mean = {0};
    input.deviation = {1};
  }
  const int64_t filter =
      processor.has("resample") ? processor["resample"].integer() : kPillowBicubic;
  input.filter = filter == kPillowBilinear ? Filter::kBilinear : Filter::kBicubic;
  if (filter != kPillowBilinear && filter != kPillowBicubic)
    settings.ignored.emplace_back("resample");
  for (const char* key : {"do_resize", "do_rescale"}) {
    if (is_off(key)) settings.ignored.emplace_back(key);
  }
  if (processor.has("rescale_factor") &&
      std::abs(255 * processor["rescale_factor"].number() - 1) > 1e-6) {
    settings.ignored.emplace_back("rescale_factor");
  }
  if (processor.has("crop_size")) settings.ignored.emplace_back("crop_size");
}

HubSettings transformers_settings(const JsonValue& config) {
  for (const char* key : {"downsample_in_first_stage", "downsample_in_bottleneck"}) {
    if (config.has(key) && config[key].boolean()) {
      refuse_resnet_variant(fmt::format("{} moves its strides", key));
    }
  }
  if (config.has("hidden_act") && config["hidden_act"].text() != "relu") {
    refuse_resnet_variant("its hidden_act is not 'relu'");
  }
  HubSettings settings;
  if (config.has("id2label")) settings.class_names = json_class_names(config["id2label"]);
  return settings;
}

/// The members of config.json that describe the classes.
Json class_settings(const ImageModelConfig& model, bool is_timm) {
  const std::vector<std::string>& names = model.class_names;
  if (is_timm) {
    return Json::object({{"num_classes", model.network.classes},
                         {"label_names", names.empty() ? Json() : Json(names)},
                         {"labels", Json()},
                         {"label_descriptions", Json()}});
  }
  std::map<std::string, Json> by_label;
  std::map<std::string, Json> by_name;
  for (int64_t label = 0; label < model.network.classes; ++label) {
    const std::string name = names.empty() ? fmt::format("LABEL_{}", label) : names[label];
    by_label[std::to_string(label)] = name;
    by_name[name] = label;
  }
  return Json::object({{"id2label", Json::sorted_object(by_label)},
                       {"label2id", Json::sorted_object(by_name)},
                       {"num_labels", Json()}});
}

HubSettings hub_settings(const JsonValue& config) {
  return is_timm_config(config) ? timm_settings(config) : transformers_settings(config);
}

}  // namespace

bool is_timm_config(const JsonValue& config) {
  return config.has("architecture");
}

WeightFile read_resnet_folder(const fs::path& folder, const JsonValue& config) {
  HubSettings settings = naming_file(folder, [&] { return hub_settings(config); });
  WeightFile model = read_folder_weights(folder);
  if (fs::exists(folder / kHubProcessor) && !is_timm_config(config)) {
    const JsonValue processor = read_folder_json(folder / kHubProcessor);
    naming_file(folder, [&] { read_processor(processor, settings); });
  } else if (!is_timm_config(config)) {
    model.notes.push_back(fmt::format(
        "there is no {}, so images are prepared as for torchvision's models", kHubProcessor));
  }
  if (!settings.ignored.empty()) {
    model.notes.push_back(fmt::format(
        "the preprocessing cannot follow {}, so scores may differ from those in PyTorch",
        some_of(settings.ignored, settings.ignored.size())));
  }

  const ResNetConfig network = naming_file(folder, [&] {
    model = with_model_names(std::move(model));
    const std::optional<ResNetConfig> shape = resnet_shape(model.tensors);
    if (!shape) fail_input("the config is that of a ResNet, but the weights are not");
    return *shape;
  });
  ImageModelConfig described{network, settings.preprocessing, settings.class_names};
  // A config must have a class, though a backbone has no classifier.
  if (network.classes == 0) {
    described.network.classes = 1;
    described.class_names.clear();
  }
  describe_image_model(described, model);
  for (const char* name : {kFolderConfig, kHubProcessor}) {
    if (fs::exists(folder / name)) {
      model.assets[resnet_settings_asset(name)] = read_file(folder / name, kMaxFolderJsonBytes);
    }
  }
  return model;
}

bool came_from_resnet_folder(const WeightFile& model) {
  return model.assets.contains(resnet_settings_asset(kFolderConfig));
}

void write_resnet_folder(const fs::path& folder, const WeightFile& model,
                         const WriteOptions& options) {
  std::string settings = model.assets.at(resnet_settings_asset(kFolderConfig));
  const JsonValue original = JsonValue::parse(settings, "the stored config.json");
  const ImageModelConfig present = described_image_model(model, "the model");
  if (present.class_names != hub_settings(original).class_names || present.class_names.empty()) {
    settings =
        with_json_members(settings, class_settings(present, is_timm_config(original)).dump());
  }
  write_weight_file(folder / "model.safetensors", model, options);
  write_file(folder / kFolderConfig, settings);
  if (const auto processor = model.assets.find(resnet_settings_asset(kHubProcessor));
      processor != model.assets.end()) {
    write_file(folder / kHubProcessor, processor->second);
  }
}

}  // namespace shflbw
