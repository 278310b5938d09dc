#include <algorithm>
#include <map>
#include <numeric>

#include <shflbw/core/check.h>
#include <shflbw/core/random.h>
#include <shflbw/data/images/image_set.h>
#include <shflbw/data/text/line_reader.h>

namespace shflbw {
namespace {

std::map<std::string, int32_t> labels_by_name(const std::vector<std::string>& names) {
  std::map<std::string, int32_t> labels;
  for (int32_t i = 0; i < std::ssize(names); ++i) labels.emplace(names[i], i);
  for (int32_t i = 0; i < std::ssize(names); ++i) {
    const std::string identifier = names[i].substr(0, names[i].find_first_of(" \t"));
    if (identifier.find_first_of("0123456789") != std::string::npos) labels.emplace(identifier, i);
  }
  return labels;
}

std::string first_few_quoted(const std::vector<std::string>& names) {
  constexpr size_t kShown = 8;
  std::string text;
  for (size_t i = 0; i < std::min(names.size(), kShown); ++i) {
    text += fmt::format("{}'{}'", i == 0 ? "" : ", ", names[i]);
  }
  return names.size() > kShown ? fmt::format("{} and {} more", text, names.size() - kShown) : text;
}

void relabel_by_name(ImageSet& set, const std::vector<std::string>& names) {
  const auto known = labels_by_name(names);
  std::vector<int32_t> labels;
  std::vector<std::string> unknown;
  for (const std::string& name : set.class_names) {
    if (const auto found = known.find(name); found != known.end()) {
      labels.push_back(found->second);
    } else {
      unknown.push_back(name);
    }
  }
  if (!unknown.empty()) {
    fail_input("{}: the model has no class {}; its classes are {}", set.origin.string(),
               first_few_quoted(unknown), first_few_quoted(names));
  }
  for (ImageSet::Example& example : set.examples) example.label = labels[example.label];
}

}  // namespace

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
  if (limit > 0 && limit < set.size()) set = split_off(set, limit);
}

void relabel(ImageSet& set, const std::vector<std::string>& names, int64_t classes) {
  const bool set_has_names = !set.class_names.empty();
  if (set_has_names && !names.empty()) {
    relabel_by_name(set, names);
  } else if (set_has_names && set.class_count() != classes) {
    fail_input(
        "{} has {} classes and the model has {} unnamed ones, so they cannot be matched; give the "
        "model a file of its class names with data.class_names",
        set.origin.string(), set.class_count(), classes);
  } else if (set.class_count() > classes) {
    fail_input("{} has the label {}, but the model has only {} classes", set.origin.string(),
               set.class_count() - 1, classes);
  }
  if (!names.empty()) set.class_names = names;
}

std::vector<std::string> read_class_names(const std::filesystem::path& path) {
  std::vector<std::string> names = read_lines(path);
  for (std::string& name : names) {
    name.erase(name.find_last_not_of(" \t") + 1);
    name.erase(0, name.find_first_not_of(" \t"));
  }
  while (!names.empty() && names.back().empty()) names.pop_back();
  if (const auto blank = std::ranges::find(names, ""); blank != names.end() || names.empty()) {
    fail_input("{}:{}: expected a class name; line 1 names label 0, and so on", path.string(),
               blank - names.begin() + 1);
  }
  return names;
}

}  // namespace shflbw
