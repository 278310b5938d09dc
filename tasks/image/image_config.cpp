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

void check_resnet(const Section& model, const ResNetConfig& config) {
  if (config.depths.empty() || std::ssize(config.depths) > kMaxResNetStages) {
    model.fail("depths", fmt::format("must list from 1 to {} stages", kMaxResNetStages));
  } else if (config.widths.size() != config.depths.size()) {
    model.fail("widths", fmt::format("must have one width for each of the {} stages in depths",
                                     config.depths.size()));
  } else if (config.shortcut == Shortcut::kZeroPad) {
    const int64_t first_output = config.widths[0] * (config.block == Block::kBottleneck ? 4 : 1);
    if (!std::ranges::is_sorted(config.widths) || config.stem_width > first_output) {
      model.fail("shortcut", "cannot be zero_pad when a stage is narrower than what precedes it");
    }
  }
  if (config.channels == 2) model.fail("channels", "must be 1 (grey) or 3 (colour)");
  if (config.stem == Stem::kImageNet && config.stem_stride != 1) {
    model.fail("stem_stride", "applies only to 'stem: small'");
  }
}

ResNetConfig read_resnet(const Section& model, ResNetConfig config) {
  config.block = model.choice("block", config.block, block_choices());
  config.depths = model.integers("depths", config.depths, {1, 1000});
  config.widths.resize(std::min(std::ssize(config.depths), kMaxResNetStages));
  for (size_t i = 1; i < config.widths.size(); ++i) config.widths[i] = 2 * config.widths[i - 1];
  config.widths = model.integers("widths", config.widths, kResNetWidths);
  config.stem = model.choice("stem", config.stem, stem_choices());
  if (!config.widths.empty()) config.stem_width = config.widths.front();
  config.stem_width = model.integer("stem_width", config.stem_width, kResNetWidths);
  config.stem_stride = model.integer("stem_stride", config.stem_stride, {1, 8});
  config.shortcut = model.choice("shortcut", config.shortcut, shortcut_choices());
  config.channels = model.integer("channels", config.channels, {1, 3});
  if (model.has("classes")) config.classes = model.integer("classes", kRequired, {1, 1 << 20});
  if (model.ok()) check_resnet(model, config);
  return config;
}

std::vector<double> read_per_channel(const Section& section, const std::string& key,
                                     int64_t channels, const std::vector<double>& for_colour,
                                     Range range) {
  const std::vector<double> fallback = channels == 3 ? for_colour : std::vector{0.5};
  std::vector<double> values = section.numbers(key, fallback, range);
  if (values.size() == 1) return std::vector<double>(channels, values.front());
  if (std::ssize(values) != channels && section.ok()) {
    section.fail(
        key, fmt::format("must have one value for each channel, and the model has {}", channels));
  }
  return values;
}

int64_t usual_image_side(ImageFormat format) {
  if (format == ImageFormat::kIdx) return 28;
  return format == ImageFormat::kCifar ? 32 : Preprocessing{}.size.height;
}

Preprocessing read_preprocessing(const Section& section, ImageFormat format, int64_t channels) {
  Preprocessing result;
  const auto sides = section.integers("size", {usual_image_side(format)}, kImageSides);
  if (sides.size() == 1 || sides.size() == 2) {
    result.size = {sides.front(), sides.back()};
  } else if (section.ok()) {
    section.fail("size", "must be one side, or [height, width]");
  }
  const int64_t short_side = std::min(result.size.height, result.size.width);
  // Photographs lose an eighth to the centre crop: 256 for 224.
  const int64_t usual_resize = format == ImageFormat::kFolders ? (8 * short_side + 3) / 7 : 0;
  result.resize = section.integer("resize", usual_resize, {0, 2 * kImageSides.high});
  if (result.resize != 0 && result.resize < short_side) {
    section.fail("resize", fmt::format("must be 0, or at least the size, {}", short_side));
  }
  result.mean = read_per_channel(section, "mean", channels, result.mean, {0, 1});
  result.deviation = read_per_channel(section, "std", channels, result.deviation, {0, 1, false});
  result.exif = section.choice("exif", result.exif, exif_choices());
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

}  // namespace

ImageRunConfig read_image_run_config(const Section& root) {
  const Section model = root.section("model");
  const Section data = root.section("data");
  ImageRunConfig config{.fixes_classes = model.has("classes"), .data = read_image_data(data)};
  const ImageFormat format = config.data.format;
  ResNetConfig usual;
  if (format == ImageFormat::kIdx) usual.channels = 1;
  if (format != ImageFormat::kFolders) usual.classes = 10;
  config.model.network = read_resnet(model, usual);
  config.model.preprocessing = read_preprocessing(data, format, config.model.network.channels);
  return config;
}

Json to_json(const Preprocessing& preprocessing) {
  return Json::object({{"size", std::vector{preprocessing.size.height, preprocessing.size.width}},
                       {"resize", preprocessing.resize},
                       {"mean", preprocessing.mean},
                       {"std", preprocessing.deviation},
                       {"exif", spelling_in(exif_choices(), preprocessing.exif)}});
}

Json to_json(const ResNetConfig& network) {
  return Json::object({{"type", "resnet"},
                       {"block", spelling_in(block_choices(), network.block)},
                       {"depths", network.depths},
                       {"widths", network.widths},
                       {"stem", spelling_in(stem_choices(), network.stem)},
                       {"stem_width", network.stem_width},
                       {"stem_stride", network.stem_stride},
                       {"shortcut", spelling_in(shortcut_choices(), network.shortcut)},
                       {"channels", network.channels},
                       {"classes", network.classes}});
}

Json to_json(const ImageModelConfig& config) {
  return Json::object({{"model", to_json(config.network)},
                       {"preprocessing", to_json(config.preprocessing)},
                       {"class_names", config.class_names}});
}

ImageModelConfig read_image_model_config(const Section& root) {
  ImageModelConfig config;
  config.network = read_resnet(root.section("model"), {});
  config.preprocessing = read_preprocessing(root.section("preprocessing"), ImageFormat::kFolders,
                                            config.network.channels);
  config.class_names = root.texts("class_names");
  if (!config.class_names.empty() && std::ssize(config.class_names) != config.network.classes) {
    root.fail("class_names", "must name each of the model's classes");
  }
  return config;
}

}  // namespace shflbw
