#include <algorithm>

#include <shflbw/core/check.h>
#include <shflbw/tasks/config/choices.h>
#include <shflbw/tasks/image/image_config.h>

namespace shflbw {
namespace {

using Block = ResNetConfig::Block;
using Stem = ResNetConfig::Stem;
using Shortcut = ResNetConfig::Shortcut;
using Crop = Augmentation::Crop;
using Centring = Preprocessing::Centring;

constexpr Range kResNetWidths = {1, 1 << 16};
constexpr Range kImageSides = {1, 1 << 14};
constexpr int64_t kMaxResNetStages = 8;

Choices<Block> block_choices() {
  return {{"basic", Block::kBasic}, {"bottleneck", Block::kBottleneck}};
}

Choices<Stem> stem_choices() {
  return {{"imagenet", Stem::kImageNet}, {"small", Stem::kSmall}};
}

Choices<Shortcut> shortcut_choices() {
  return {{"projection", Shortcut::kProjection}, {"zero_pad", Shortcut::kZeroPad}};
}

Choices<Exif> exif_choices() {
  return {{"ignore", Exif::kIgnore}, {"apply", Exif::kApply}};
}

Choices<Filter> filter_choices() {
  return {{"bilinear", Filter::kBilinear}, {"bicubic", Filter::kBicubic}};
}

Choices<Centring> centring_choices() {
  return {{"even", Centring::kEven}, {"down", Centring::kDown}};
}

Choices<ClassOutputs> outputs_choices() {
  return {{"softmax", ClassOutputs::kSoftmax},
          {"sigmoid", ClassOutputs::kSigmoid},
          {"raw", ClassOutputs::kRaw}};
}

/// What is known, while a section is read, of the values that it leaves out.
enum class Defaults : uint8_t {
  kUsual,
  /// They will come from weights that have not been read, so keys cannot be checked together.
  kPending,
  kOfWeights,
};

void check_resnet(const Section& model, const ResNetConfig& config) {
  if (config.depths.empty() || std::ssize(config.depths) > kMaxResNetStages) {
    model.fail("depths", fmt::format("must list from 1 to {} stages", kMaxResNetStages));
  } else if (config.widths.size() != config.depths.size()) {
    model.fail("widths", fmt::format("must have one width for each of the {} stages in depths",
                                     config.depths.size()));
  } else if (config.shortcut == Shortcut::kZeroPad) {
    const int64_t first_output = config.block_outputs(config.widths[0]);
    if (!std::ranges::is_sorted(config.widths) || config.stem_width > first_output) {
      model.fail("shortcut", "cannot be zero_pad when a stage is narrower than what precedes it");
    }
  }
  if (config.block == Block::kBasic && model.has("expansion")) {
    model.fail("expansion", "applies only to 'block: bottleneck'");
  }
  if (config.channels == 2) model.fail("channels", "must be 1 (grey) or 3 (colour)");
  if (config.stem == Stem::kImageNet && config.stem_stride != 1) {
    model.fail("stem_stride", "applies only to 'stem: small'");
  }
}

ResNetConfig read_resnet(const Section& model, ResNetConfig config, Defaults defaults) {
  config.block = model.choice("block", config.block, block_choices());
  config.depths = model.integers("depths", config.depths, {1, 1000});
  const auto stages = static_cast<size_t>(std::min(std::ssize(config.depths), kMaxResNetStages));
  while (config.widths.size() < stages) config.widths.push_back(2 * config.widths.back());
  config.widths.resize(stages);
  config.widths = model.integers("widths", config.widths, kResNetWidths);
  config.stem = model.choice("stem", config.stem, stem_choices());
  if (defaults == Defaults::kUsual && !config.widths.empty()) {
    config.stem_width = config.widths.front();
  }
  config.stem_width = model.integer("stem_width", config.stem_width, kResNetWidths);
  config.stem_stride = model.integer("stem_stride", config.stem_stride, {1, 8});
  config.shortcut = model.choice("shortcut", config.shortcut, shortcut_choices());
  config.channels = model.integer("channels", config.channels, {1, 3});
  if (model.has("classes")) config.classes = model.integer("classes", kRequired, {1, 1 << 20});
  if (model.has("expansion")) config.expansion = model.integer("expansion", kRequired, {1, 16});
  if (defaults != Defaults::kPending && model.ok()) check_resnet(model, config);
  return config;
}

/// `channels` is 0 while it is not known.
std::vector<double> read_per_channel(const Section& section, const std::string& key,
                                     int64_t channels, std::vector<double> fallback, Range range) {
  if (std::ssize(fallback) != channels) fallback = {0.5};
  std::vector<double> values = section.numbers(key, fallback, range);
  if (values.size() == 1) return std::vector<double>(channels, values.front());
  if (channels > 0 && std::ssize(values) != channels && section.ok()) {
    section.fail(
        key, fmt::format("must have one value for each channel, and the model has {}", channels));
  }
  return values;
}

ResNetConfig usual_resnet(ImageFormat format) {
  return {.channels = format == ImageFormat::kIdx ? 1 : 3};
}

Preprocessing usual_preprocessing(ImageFormat format) {
  if (format == ImageFormat::kFolders) return {};
  const int64_t side = format == ImageFormat::kIdx ? 28 : 32;
  return {.size = {side, side}, .resize = 0};
}

int64_t short_side(ImageSize size) {
  return std::min(size.height, size.width);
}

ImageSize read_image_size(const Section& section, const std::string& key, ImageSize fallback,
                          Range range) {
  std::vector<int64_t> sides = {fallback.height, fallback.width};
  if (sides[0] == sides[1]) sides.pop_back();
  sides = section.integers(key, sides, range);
  if (sides.size() == 1 || sides.size() == 2) return {sides.front(), sides.back()};
  if (section.ok()) section.fail(key, "must be one side, or [height, width]");
  return fallback;
}

/// These keys are read only where they are given, so that older runs resume unchanged.
void read_resize_to(const Section& section, const Preprocessing& fallback, bool is_pending,
                    Preprocessing& result) {
  const ImageSize size = result.size;
  if (section.has("stretch")) result.stretches = section.flag("stretch", false);
  if (section.has("resize_to")) {
    result.resize_to = read_image_size(section, "resize_to", size, {1, 2 * kImageSides.high});
  } else if (fallback.resize_to && !section.has("resize")) {
    result.resize_to = {fallback.resize_to->height * size.height / fallback.size.height,
                        fallback.resize_to->width * size.width / fallback.size.width};
  } else if (result.stretches) {
    const int64_t side = std::max(result.resize, short_side(size));
    result.resize_to = {size.height * side / short_side(size),
                        size.width * side / short_side(size)};
  } else {
    result.resize_to.reset();
  }
  const ImageSize scaled = result.resize_to.value_or(size);
  if (!is_pending && (scaled.height < size.height || scaled.width < size.width)) {
    section.fail("resize_to",
                 fmt::format("must be at least the size, [{}, {}]", size.height, size.width));
  }
}

/// `channels` is 0 while the defaults are pending.
Preprocessing read_preprocessing(const Section& section, const Preprocessing& fallback,
                                 int64_t channels) {
  Preprocessing result = fallback;
  result.size = read_image_size(section, "size", fallback.size, kImageSides);
  // At another size the centre crop keeps the same share: 73 for 64, as 256 for 224.
  const int64_t side = short_side(result.size);
  const int64_t usual_side = short_side(fallback.size);
  result.resize = section.integer("resize", (fallback.resize * side + usual_side / 2) / usual_side,
                                  {0, 2 * kImageSides.high});
  if (channels > 0 && result.resize != 0 && result.resize < side) {
    section.fail("resize", fmt::format("must be 0, or at least the size, {}", side));
  }
  read_resize_to(section, fallback, channels == 0, result);
  result.mean = read_per_channel(section, "mean", channels, result.mean, {0, 1});
  result.deviation = read_per_channel(section, "std", channels, result.deviation, {0, 1, false});
  result.exif = section.choice("exif", result.exif, exif_choices());
  if (section.has("filter")) result.filter = section.choice("filter", kRequired, filter_choices());
  if (section.has("centring")) {
    result.centring = section.choice("centring", kRequired, centring_choices());
  }
  return result;
}

Augmentation read_augmentation(const Section& section, ImageFormat format) {
  const bool photographs = format == ImageFormat::kFolders;
  const Crop usual_crop = photographs ? Crop::kResized : Crop::kNone;
  Augmentation result;
  result.crop = section.choice<Crop>(
      "crop", section.has("padding") ? Crop::kPadded : usual_crop,
      {{"none", Crop::kNone}, {"padded", Crop::kPadded}, {"resized", Crop::kResized}});
  result.padding = section.integer("padding", result.padding, {0, kImageSides.high});
  result.min_area = section.share("min_area", result.min_area, {0, 1, false});
  result.flip = section.flag("flip", photographs);
  return result;
}

ImageDataConfig read_image_data(const Section& data) {
  ImageDataConfig config;
  config.format = data.choice<ImageFormat>("type", kRequired,
                                           {{"image_folder", ImageFormat::kFolders},
                                            {"idx", ImageFormat::kIdx},
                                            {"cifar", ImageFormat::kCifar}});
  config.dir = data.path("dir");
  config.test_dir = data.path("test_dir");
  config.class_names_file = data.path("class_names");
  config.validation = data.share("validation", 0, Range::below_one());
  config.limit = data.integer("limit", 0, Range::at_least(0));
  config.test_limit = data.integer("test_limit", 0, Range::at_least(0));
  ImageLoaderOptions& loader = config.loader;
  loader.batch_size = data.integer("batch_size", loader.batch_size, {1, 1 << 20});
  loader.workers = static_cast<int>(data.integer("workers", 0, {0, 1024}));
  loader.bad_images = data.choice<BadImages>(
      "bad_images", loader.bad_images, {{"stop", BadImages::kStop}, {"skip", BadImages::kSkip}});
  loader.augmentation = read_augmentation(data.section("augment"), config.format);
  return config;
}

bool is_wide(const ResNetConfig& network) {
  return network.block == Block::kBottleneck && network.expansion != ResNetConfig().expansion;
}

}  // namespace

ImageRunConfig read_image_run_config(const Section& root) {
  const bool inherits = root.section("model").has("init");
  ImageRunConfig config{.data = read_image_data(root.section("data"))};
  const Section model = inherits ? root.overrides("model") : root.section("model");
  const Section data = inherits ? root.overrides("data") : root.section("data");
  const ImageFormat format = config.data.format;
  const ResNetConfig network =
      read_resnet(model, usual_resnet(format), inherits ? Defaults::kPending : Defaults::kUsual);
  read_preprocessing(data, usual_preprocessing(format), inherits ? 0 : network.channels);
  if (model.has("classes")) config.classes = network.classes;
  config.given = Json::object({{"model", model.resolved()}, {"data", data.resolved()}});
  return config;
}

ImageModelConfig complete_image_config(const ImageRunConfig& config, const ResNetConfig* network,
                                       const Preprocessing* preprocessing) {
  const Config given = Config::parse(config.given.dump(), "the config, with its initial weights");
  const Section model = given.root().section("model");
  const Section data = given.root().section("data");
  const ImageFormat format = config.data.format;
  ImageModelConfig result;
  result.network = network != nullptr ? read_resnet(model, *network, Defaults::kOfWeights)
                                      : read_resnet(model, usual_resnet(format), Defaults::kUsual);
  result.preprocessing = read_preprocessing(
      data, preprocessing != nullptr ? *preprocessing : usual_preprocessing(format),
      result.network.channels);
  model.ignore_rest();
  data.ignore_rest();
  given.finish();
  return result;
}

Json to_json(const Preprocessing& preprocessing) {
  Json json =
      Json::object({{"size", std::vector{preprocessing.size.height, preprocessing.size.width}},
                    {"resize", preprocessing.resize},
                    {"mean", preprocessing.mean},
                    {"std", preprocessing.deviation},
                    {"exif", spelling_in(exif_choices(), preprocessing.exif)}});
  if (preprocessing.filter != Preprocessing().filter) {
    json.set("filter", spelling_in(filter_choices(), preprocessing.filter));
  }
  if (preprocessing.centring != Preprocessing().centring) {
    json.set("centring", spelling_in(centring_choices(), preprocessing.centring));
  }
  if (const auto& box = preprocessing.resize_to)
    json.set("resize_to", std::vector{box->height, box->width});
  if (preprocessing.stretches) json.set("stretch", true);
  return json;
}

Json to_json(const ResNetConfig& network) {
  Json json = Json::object({{"type", "resnet"},
                            {"block", spelling_in(block_choices(), network.block)},
                            {"depths", network.depths},
                            {"widths", network.widths},
                            {"stem", spelling_in(stem_choices(), network.stem)},
                            {"stem_width", network.stem_width},
                            {"stem_stride", network.stem_stride},
                            {"shortcut", spelling_in(shortcut_choices(), network.shortcut)},
                            {"channels", network.channels},
                            {"classes", network.classes}});
  if (is_wide(network)) json.set("expansion", network.expansion);
  return json;
}

void describe_image_model(const ImageModelConfig& config, WeightFile& file) {
  const Preprocessing& input = config.preprocessing;
  Json json = Json::object({{"model", to_json(config.network)},
                            {"preprocessing", to_json(input)},
                            {"class_names", config.class_names}});
  const bool has_softmax = config.outputs == ClassOutputs::kSoftmax;
  if (!has_softmax) json.set("outputs", spelling_in(outputs_choices(), config.outputs));
  file.metadata[kModelConfigKey] = json.dump();
  if (!has_softmax || input.resize_to) file.format_version = std::max(file.format_version, 4);
  if (is_wide(config.network) || input.filter != Preprocessing().filter ||
      input.centring != Preprocessing().centring) {
    file.format_version = std::max(file.format_version, 2);
  }
}

ImageModelConfig described_image_model(const WeightFile& file, const std::string& source) {
  const Config config = Config::parse(file.metadata.at(kModelConfigKey), source);
  config.root().section("model").keyword("type", kRequired, {"resnet"});
  if (!config.root().ok()) fail_input("{} must be of a resnet", source);
  ImageModelConfig stored = read_image_model_config(config.root());
  config.finish();
  return stored;
}

ImageModelConfig read_image_model_config(const Section& root) {
  ImageModelConfig config;
  config.network = read_resnet(root.section("model"), {}, Defaults::kUsual);
  config.preprocessing =
      read_preprocessing(root.section("preprocessing"), {}, config.network.channels);
  config.class_names = root.texts("class_names");
  config.outputs = root.choice("outputs", config.outputs, outputs_choices());
  if (!config.class_names.empty() && std::ssize(config.class_names) != config.network.classes) {
    root.fail("class_names", "must name each of the model's classes");
  }
  return config;
}

}  // namespace shflbw
