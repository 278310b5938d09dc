#include <algorithm>
#include <numeric>
#include <ostream>

#include <shflbw/core/check.h>
#include <shflbw/core/io/file.h>
#include <shflbw/core/random.h>
#include <shflbw/core/text/format.h>
#include <shflbw/data/images/image_set.h>

namespace shflbw {

int64_t ImageSet::class_count() const {
  if (!class_names.empty() || examples.empty()) return std::ssize(class_names);
  return int64_t{1} + std::ranges::max_element(examples, {}, &Example::label)->label;
}

ImageSet split_off(ImageSet& set, int64_t count) {
  require(0 <= count && count <= set.size(), "cannot take {} of {} examples", count, set.size());
  std::vector<int64_t> draw(set.size());
  std::iota(draw.begin(), draw.end(), 0);
  Random(0).shuffle(draw);
  ImageSet taken{set.origin, {}, set.class_names};
  std::vector<ImageSet::Example> rest;
  for (int64_t i = 0; i < set.size(); ++i) {
    (draw[i] < count ? taken.examples : rest).push_back(std::move(set.examples[i]));
  }
  set.examples = std::move(rest);
  return taken;
}

void keep_at_most(ImageSet& set, int64_t limit) {
  if (limit > 0 && limit < set.size()) set.examples = split_off(set, limit).examples;
}

int64_t drop_copies(ImageSet& set, std::set<size_t>& seen) {
  const std::hash<std::string_view> hash;
  const auto is_copy = [&](const ImageSet::Example& example) {
    if (const auto* pixels = reinterpret_cast<const char*>(example.image.pixels.get()))
      return !seen.insert(hash({pixels, static_cast<size_t>(example.image.bytes())})).second;
    try {
      return !seen.insert(hash(FileBytes(example.file).view())).second;
    } catch (const InputError&) {
      return false;  // The loader reports it.
    }
  };
  return static_cast<int64_t>(std::erase_if(set.examples, is_copy));
}

void log_reading(const ImageSet& set, std::ostream& log, const ImageSet& earlier) {
  for (const std::string& warning : set.warnings) {
    if (std::ranges::count(earlier.warnings, warning) == 0)
      log << fmt::format("warning: {}\n", printable_text(warning));
  }
  if (set.left_out == earlier.left_out) return;
  constexpr int64_t kMostNamed = 20;
  const int64_t count = std::ssize(set.left_out);
  for (int64_t i = 0; i < std::min(count, kMostNamed); ++i)
    log << fmt::format("warning: skipped {}\n", printable_text(set.left_out[i]));
  if (count > kMostNamed) {
    log << fmt::format("warning: skipped {} more in {}\n", format_count(count - kMostNamed),
                       printable_text(set.origin.string()));
  }
}

}  // namespace shflbw
