// The config.json of transformers, and its image processors.

#include <algorithm>
#include <array>
#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/tasks/import/folder_json.h>
#include <shflbw/tasks/import/hub_resnet.h>
#include <shflbw/tasks/import/resnet_shape.h>

namespace shflbw {
namespace {

constexpr int kPillowBilinear = 2;
constexpr int kPillowBicubic = 3;
constexpr const char* kProcessorType = "image_processor_type";

/// The defaults of a class of processor.
struct ProcessorKind {
  std::string_view name;
  int filter;
  int64_t side;
  /// Whether one number as the size is a square, and not the short side.
  bool is_square;
  bool crops;
  bool has_clip_statistics = false;
};

/// All but the first, which transformers takes for a ResNet, have the same steps.
constexpr auto kProcessorKinds = std::to_array<ProcessorKind>({
    {"ConvNext", kPillowBicubic, 384, false, false},
    {"ViT", kPillowBilinear, 224, true, false},
    {"Beit", kPillowBicubic, 224, true, false},
    {"DeiT", kPillowBicubic, 256, true, true},
    {"Bit", kPillowBicubic, 224, false, true, true},
    {"CLIP", kPillowBicubic, 224, false, true, true},
    {"MobileNetV1", kPillowBilinear, 256, false, true},
    {"MobileNetV2", kPillowBilinear, 256, false, true},
});

const ProcessorKind& read_processor_kind(FolderSettings& processor) {
  const std::string older = processor.text("feature_extractor_type", "ConvNextFeatureExtractor");
  const std::string type = processor.text(kProcessorType, older);
  const std::string name =
      type.substr(0, std::min(type.find("ImageProcessor"), type.find("FeatureExtractor")));
  const auto* found = std::ranges::find(kProcessorKinds, name, &ProcessorKind::name);
  if (found != kProcessorKinds.end()) return *found;
  processor.cannot_follow(type == older ? "feature_extractor_type" : kProcessorType);
  return kProcessorKinds[1];
}

/// A width of 0 makes the height the length of the short side.
ImageSize read_processor_size(FolderSettings& processor, const std::string& key, int64_t usual,
                              bool is_square) {
  const std::optional<JsonValue> size = processor.take(key);
  if (size && size->is_list()) {
    const std::vector<int64_t> sides = size->integers();
    if (sides.size() != 2) fail_input("{} must be [height, width]", key);
    return {sides[0], sides[1]};
  }
  if (!size || !size->is_object()) {
    const int64_t side = size ? size->integer() : usual;
    return {side, is_square ? side : 0};
  }
  if (size->has("height")) return {(*size)["height"].integer(), (*size)["width"].integer()};
  if (size->has("longest_edge") || !size->has("shortest_edge")) processor.cannot_follow(key);
  return {size->has("shortest_edge") ? (*size)["shortest_edge"].integer() : usual, 0};
}

/// Sets the scaling, and returns the size that all pictures then have, if they have one.
std::optional<ImageSize> read_processor_resize(FolderSettings& processor, const ProcessorKind& kind,
                                               Preprocessing& input) {
  constexpr int64_t kLeastStretchedSide = 384;
  ImageSize size = read_processor_size(processor, "size", kind.side,
                                       processor.flag("default_to_square", kind.is_square));
  const double share = processor.number("crop_pct", 0.875);
  input.resize = size.height;
  if (kind.name == "ConvNext" && size.width == 0) {
    size.width = size.height;
    if (size.height < kLeastStretchedSide) {
      input.resize = side_before_crop(size.height, share);
      return size;
    }
  }
  if (size.width == 0) return std::nullopt;
  input.resize = std::min(size.height, size.width);
  input.resize_to = size;
  input.stretches = true;
  return size;
}

void read_processor_geometry(FolderSettings& processor, const ProcessorKind& kind,
                             Preprocessing& input) {
  const std::optional<ImageSize> resized = read_processor_resize(processor, kind, input);
  input.size = resized.value_or(ImageSize{input.resize, input.resize});
  input.centring = Preprocessing::Centring::kDown;
  if (!processor.flag("do_resize", true)) processor.cannot_follow("do_resize");
  if (processor.flag("do_pad", false)) processor.cannot_follow("do_pad");
  if (!processor.flag("do_center_crop", kind.crops)) {
    if (!resized) processor.cannot_follow("do_center_crop");
    return;
  }
  const ImageSize crop = read_processor_size(processor, "crop_size", 224, true);
  const ImageSize margins = {input.size.height - crop.height, input.size.width - crop.width};
  // A larger crop pads, and two crops in a row can each round down.
  const bool fits = crop.width > 0 && margins.height >= 0 && margins.width >= 0;
  const bool is_second = resized && !input.stretches;
  if (!fits || (is_second && (margins.height % 2 != 0 || margins.width % 2 != 0)))
    processor.cannot_follow("crop_size");
  if (fits) input.size = crop;
}

void read_processor_values(FolderSettings& processor, const ProcessorKind& kind,
                           Preprocessing& input) {
  input.mean = input.deviation = {0.5};
  if (kind.has_clip_statistics) {
    input.mean = {0.48145466, 0.4578275, 0.40821073};
    input.deviation = {0.26862954, 0.26130258, 0.27577711};
  }
  if (const auto mean = processor.take("image_mean")) input.mean = mean->numbers();
  if (const auto deviation = processor.take("image_std")) input.deviation = deviation->numbers();
  if (!processor.flag("do_normalize", true)) {
    input.mean = {0};
    input.deviation = {1};
  }
  // Ours are of values from 0 to 1.
  const double factor = processor.number("rescale_factor", 1.0 / 255);
  const double white = 255 * (processor.flag("do_rescale", true) ? factor : 1);
  if (std::abs(white - 1) < 1e-6) return;
  for (double& mean : input.mean) mean /= white;
  for (double& deviation : input.deviation) deviation /= white;
}

Preprocessing read_image_processor(FolderSettings& processor) {
  const ProcessorKind& kind = read_processor_kind(processor);
  Preprocessing input;
  read_processor_geometry(processor, kind, input);
  read_processor_values(processor, kind, input);
  const double filter = processor.number("resample", kind.filter);
  input.filter = filter == kPillowBilinear ? Filter::kBilinear : Filter::kBicubic;
  if (filter != kPillowBilinear && filter != kPillowBicubic) processor.cannot_follow("resample");
  processor.accept(
      "crop_size pad_size do_convert_rgb do_reduce_labels reduce_labels processor_class device "
      "data_format input_data_format return_tensors disable_grouping image_seq_length");
  return input;
}

void read_hub_processor(const HubFiles& files, HubResNet& found) {
  const auto read = [&](const JsonValue& object, const char* file) {
    FolderSettings processor(object);
    found.preprocessing = read_image_processor(processor);
    found.note_unfollowed(processor, file);
  };
  if (files.contains(kHubProcessor)) {
    const JsonValue whole = JsonValue::parse(files.at(kHubProcessor), kHubProcessor);
    if (whole.has("image_processor")) return read(whole["image_processor"], kHubProcessor);
  }
  if (files.contains(kHubImageProcessor)) {
    return read(JsonValue::parse(files.at(kHubImageProcessor), kHubImageProcessor),
                kHubImageProcessor);
  }
  found.notes.push_back(fmt::format(
      "there is no {}, so images are prepared as for torchvision's models", kHubImageProcessor));
}

Json processor_sides(ImageSize size) {
  return Json::object({{"height", size.height}, {"width", size.width}});
}

}  // namespace

HubResNet read_transformers_files(const HubFiles& files) {
  FolderSettings config(JsonValue::parse(files.at(kFolderConfig), kFolderConfig));
  for (const char* key : {"downsample_in_first_stage", "downsample_in_bottleneck"}) {
    if (config.flag(key, false)) refuse_resnet_variant(fmt::format("{} moves its strides", key));
  }
  if (config.text("hidden_act", "relu") != "relu")
    refuse_resnet_variant("its hidden_act is not 'relu'");
  HubResNet found;
  int64_t classes = std::llround(config.number("num_labels", 2));
  if (const auto names = config.take("id2label")) {
    found.read_class_names(*names);
    classes = std::ssize(found.class_names);
  }
  found.class_counts["the number of labels"] = classes;
  // What transformers calls classes that nobody has named.
  if (found.class_names.contains(0) && found.class_names.at(0) == "LABEL_0")
    found.class_names.clear();
  found.read_problem_type(config, classes);
  config.accept_transformers_keys();
  // These show in the tensors, or matter only to a backbone.
  config.accept(
      "num_channels embedding_size hidden_sizes depths layer_type out_features out_indices "
      "stage_names tie_word_embeddings");
  found.note_unfollowed(config, kFolderConfig);
  read_hub_processor(files, found);
  return found;
}

void write_transformers_classes(const ImageModelConfig& model, HubFiles& files) {
  std::map<std::string, Json> by_label;
  std::map<std::string, Json> by_name;
  for (int64_t label = 0; label < model.network.classes; ++label) {
    const std::string name =
        model.class_names.empty() ? fmt::format("LABEL_{}", label) : model.class_names[label];
    by_label[std::to_string(label)] = name;
    by_name[name] = label;
  }
  const Json changes = Json::object({{"architectures", std::vector{"ResNetForImageClassification"}},
                                     {"id2label", Json::sorted_object(by_label)},
                                     {"label2id", Json::sorted_object(by_name)},
                                     {"num_labels", Json()},
                                     {"problem_type", problem_type_of(model.outputs)}});
  files.at(kFolderConfig) = with_json_members(files.at(kFolderConfig), changes.dump());
}

void write_transformers_preprocessing(const Preprocessing& input, HubFiles& files) {
  const int64_t short_side = std::max({input.resize, input.size.height, input.size.width});
  const Json size = input.stretches && input.resize_to
                        ? processor_sides(*input.resize_to)
                        : Json::object({{"shortest_edge", short_side}});
  files.erase(kHubProcessor);
  // Unlike ConvNext's, this class can scale and crop in any way.
  files[kHubImageProcessor] =
      Json::object(
          {{kProcessorType, "BitImageProcessor"},
           {"size", size},
           {"do_center_crop", true},
           {"crop_size", processor_sides(input.size)},
           {"resample", input.filter == Filter::kBilinear ? kPillowBilinear : kPillowBicubic},
           {"do_convert_rgb", input.channels() == 3},
           {"image_mean", input.mean},
           {"image_std", input.deviation}})
          .pretty();
}

}  // namespace shflbw
