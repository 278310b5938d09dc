// The config.json of timm.

#include <algorithm>

#include <shflbw/core/check.h>
#include <shflbw/tasks/import/folder_json.h>
#include <shflbw/tasks/import/hub_resnet.h>
#include <shflbw/tasks/import/resnet_shape.h>

namespace shflbw {
namespace {

constexpr const char* kTimmData = "pretrained_cfg";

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

void require_average_pool(FolderSettings& settings) {
  if (settings.text("global_pool", "avg") != "avg")
    refuse_resnet_variant("its global_pool is not 'avg'");
}

void require_plain_arguments(FolderSettings& arguments) {
  constexpr double kUndilatedStride = 32;
  // These show in the tensors, or matter only in training.
  arguments.accept(
      "layers channels base_width cardinality stem_width in_chans drop_rate drop_path_rate "
      "drop_block_rate zero_init_last");
  require_average_pool(arguments);
  if (arguments.number("output_stride", kUndilatedStride) != kUndilatedStride)
    refuse_resnet_variant("output_stride dilates it");
  if (const std::vector<std::string> others = arguments.unfollowed(); !others.empty())
    refuse_resnet_variant(fmt::format("model_args sets '{}'", others.front()));
}

/// As timm.data.create_transform does for evaluation.
Preprocessing read_timm_transform(FolderSettings& data) {
  Preprocessing input;
  if (const auto given = data.take("input_size")) {
    const std::vector<int64_t> size = given->integers();
    if (size.size() != 3) fail_input("input_size must be [channels, height, width]");
    input.size = {size[1], size[2]};
  }
  const double share = data.number("crop_pct", 0.875);
  const ImageSize scaled = {side_before_crop(input.size.height, share),
                            side_before_crop(input.size.width, share)};
  const std::string mode = data.text("crop_mode", "center");
  if (mode != "center" && mode != "squash") data.cannot_follow("crop_mode");
  input.stretches = mode == "squash";
  input.resize = std::min(scaled.height, scaled.width);
  if (input.stretches || scaled.height != scaled.width) input.resize_to = scaled;

  if (const auto mean = data.take("mean")) input.mean = mean->numbers();
  if (const auto deviation = data.take("std")) input.deviation = deviation->numbers();
  const std::string filter = data.text("interpolation", "bicubic");
  input.filter = filter == "bilinear" ? Filter::kBilinear : Filter::kBicubic;
  if (filter != "bilinear" && filter != "bicubic") data.cannot_follow("interpolation");
  return input;
}

void read_timm_count(FolderSettings& settings, const std::string& place, HubResNet& found) {
  if (const auto count = settings.take("num_classes"))
    found.class_counts[place + "num_classes"] = count->integer();
}

void read_timm_names(FolderSettings& settings, HubResNet& found) {
  for (const char* key : {"label_names", "labels"}) {
    if (const auto names = settings.take(key)) found.read_class_names(*names);
  }
  settings.accept("label_descriptions");
}

void read_timm_data(FolderSettings& data, HubResNet& found) {
  found.preprocessing = read_timm_transform(data);
  read_timm_names(data, found);
  if (data.number("label_offset", 0) != 0) data.cannot_follow("label_offset");
  if (data.flag("custom_load", false)) data.cannot_follow("custom_load");
  // The sizes for testing count only where a script asks for them.
  data.accept(
      "url file state_dict hf_hub_id hf_hub_filename source architecture tag test_input_size "
      "min_input_size fixed_input_size test_crop_pct num_classes pool_size test_pool_size "
      "first_conv classifier license description origin_url paper_name paper_ids notes");
}

/// Older folders have the keys of pretrained_cfg at the top.
std::string timm_data_prefix(const std::string& config) {
  return JsonValue::parse(config, kFolderConfig).has(kTimmData) ? std::string(kTimmData) + "/" : "";
}

/// The roundest share with which timm scales `size` to `scaled`, or else one that comes close.
double timm_crop_share(ImageSize size, ImageSize scaled) {
  const auto share = [](int64_t side, int64_t whole, double margin) {
    return static_cast<double>(side) / (static_cast<double>(whole) + margin);
  };
  for (const double margin : {0.0, 1e-3}) {
    const double most = std::min(share(size.height, scaled.height, margin),
                                 share(size.width, scaled.width, margin));
    if (static_cast<int64_t>(static_cast<double>(size.height) / most) == scaled.height &&
        static_cast<int64_t>(static_cast<double>(size.width) / most) == scaled.width)
      return most;
  }
  return share(size.height, scaled.height, 0);
}

}  // namespace

HubResNet read_timm_files(const HubFiles& files) {
  FolderSettings config(JsonValue::parse(files.at(kFolderConfig), kFolderConfig));
  if (const std::string name = config.required("architecture").text();
      !is_plain_timm_resnet(name)) {
    fail_input(
        "timm's '{}' cannot be run, only its plain and wide ResNets; 'shflbw prune' without --data "
        "cuts the weight file of any model",
        name);
  }
  HubResNet found;
  require_average_pool(config);
  if (const auto given = config.take("model_args")) {
    FolderSettings arguments(*given);
    read_timm_count(arguments, "model_args.", found);
    require_plain_arguments(arguments);
  }
  if (const auto given = config.take(kTimmData)) {
    FolderSettings data(*given);
    // The count at the top takes its place.
    if (!config.take("num_classes")) read_timm_count(data, "pretrained_cfg.", found);
    read_timm_data(data, found);
    read_timm_names(config, found);
    found.note_unfollowed(data, "the pretrained_cfg of config.json");
  } else {
    read_timm_data(config, found);
  }
  read_timm_count(config, "", found);
  // transformers also saves timm's models.
  const auto& counts = found.class_counts;
  found.read_problem_type(config, counts.empty() ? 0 : counts.begin()->second);
  config.accept_transformers_keys();
  config.accept("num_features do_pooling initializer_range");
  found.note_unfollowed(config, kFolderConfig);
  return found;
}

void write_timm_classes(const ImageModelConfig& model, HubFiles& files) {
  Json changes = Json::object({{"id2label", Json()}, {"label2id", Json()}, {"num_labels", Json()}});
  for (const std::string place : {"", "pretrained_cfg/"}) {
    changes.set(place + "num_classes", model.network.classes);
    for (const char* key : {"label_names", "labels", "label_descriptions", "label_offset"})
      changes.set(place + key, Json());
  }
  changes.set("model_args/num_classes", model.network.classes);
  // One output needs no such key, which an older folder has no place for.
  const bool is_implied = model.network.classes == 1 && model.outputs == ClassOutputs::kSigmoid;
  changes.set("problem_type", is_implied ? Json() : problem_type_of(model.outputs));
  if (!model.class_names.empty()) changes.set("label_names", model.class_names);
  files.at(kFolderConfig) = with_json_members(files.at(kFolderConfig), changes.dump());
}

void write_timm_preprocessing(const Preprocessing& input, HubFiles& files) {
  const ImageSize size = input.size;
  const int64_t side = std::min(size.height, size.width);
  const int64_t resize = std::max(input.resize, side);
  const ImageSize scaled =
      input.resize_to.value_or(ImageSize{size.height * resize / side, size.width * resize / side});
  const Json::Members data = {
      {"input_size", std::vector{input.channels(), size.height, size.width}},
      {"crop_pct", timm_crop_share(size, scaled)},
      {"crop_mode", input.stretches ? "squash" : "center"},
      {"interpolation", input.filter == Filter::kBilinear ? "bilinear" : "bicubic"},
      {"mean", input.mean},
      {"std", input.deviation},
      {"test_input_size", Json()},
      {"test_crop_pct", Json()},
      {"pool_size", Json()},
      {"test_pool_size", Json()}};
  std::string& config = files.at(kFolderConfig);
  const std::string prefix = timm_data_prefix(config);
  Json changes = Json::object();
  for (const auto& [key, value] : data) changes.set(prefix + key, value);
  config = with_json_members(config, changes.dump());
}

}  // namespace shflbw
