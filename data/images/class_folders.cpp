#include <algorithm>
#include <iterator>
#include <set>

#include <shflbw/core/check.h>
#include <shflbw/core/text/near_names.h>
#include <shflbw/data/images/folder_contents.h>
#include <shflbw/data/images/formats.h>
#include <shflbw/data/images/labels.h>
#include <shflbw/data/images/split_folders.h>
#include <shflbw/data/text/decode.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;
using FolderNames = std::set<std::string>;

void add_pictures_to(ImageSet& set, FolderContents& contents) {
  const auto label = static_cast<int32_t>(set.class_names.size());
  for (const fs::path& file : contents.pictures) set.examples.push_back({label, {}, file});
  std::ranges::move(contents.left_out, std::back_inserter(set.left_out));
}

FolderNames names_of_folders(const std::vector<fs::path>& folders) {
  FolderNames names;
  for (const fs::path& folder : folders) names.insert(folder.filename().string());
  return names;
}

std::string first_left_out(const ImageSet& set) {
  return set.left_out.empty()
             ? ""
             : fmt::format(". {} left out, such as {}", set.left_out.size(), set.left_out.front());
}

[[noreturn]] void fail_without_classes(const ImageSet& set, bool has_loose_pictures) {
  std::string advice = first_left_out(set);
  if (has_loose_pictures) {
    const fs::path above = folder_above(set.origin);
    const bool is_in_split = split_role(above) != SplitRole::kNone;
    advice = fmt::format(". If this folder is one class, give {} instead", above.string());
    if (is_in_split) advice += fmt::format(", or {} for all splits", folder_above(above).string());
  }
  fail_input("{} has no images in class folders; expected files such as {}{}", set.origin.string(),
             (set.origin / "CLASS" / "NAME.jpg").string(), advice);
}

// Splits of their own show that `folder` is a whole data set, and neither a class nor a split.
void refuse_inner_data_set(const fs::path& folder, const std::vector<fs::path>& splits) {
  const auto is_sorted = [](const fs::path& split) {
    return contents_of(split).is_mostly_folders();
  };
  if (std::ranges::any_of(splits, is_sorted)) {
    fail_input("{} holds a data set of its own, with the split '{}'; give {} as the folder",
               folder.string(), splits.front().filename().string(), folder.string());
  }
}

// A class may have subfolders, but not those of a whole data set or of a split.
void refuse_set_as_class(const fs::path& folder, const std::vector<fs::path>& subfolders,
                         const FolderNames& siblings) {
  const std::vector<fs::path> splits = splits_among(subfolders);
  if (splits.size() > 1 || subfolders.size() == 1) refuse_inner_data_set(folder, splits);
  if (splits.size() > 1) {
    fail_input(
        "{} holds the splits '{}' and '{}', which have no class folders; arrange the "
        "images as SPLIT/CLASS/NAME.jpg",
        folder.string(), splits[0].filename().string(), splits[1].filename().string());
  }
  FolderNames inner = names_of_folders(subfolders);
  inner.erase(folder.filename().string());
  if (inner.size() > 1 && std::ranges::includes(siblings, inner)) {
    fail_input("{} is no class: it holds the classes that lie beside it; move it elsewhere",
               folder.string());
  }
}

// `inner` has the names of each class's subfolders.
void check_depth_of_classes(ImageSet& set, const std::vector<FolderNames>& inner,
                            ImageSplit split) {
  const FolderNames& first = inner.front();
  const fs::path first_class = set.origin / set.class_names.front();
  if (inner.size() == 1 && contents_of(first_class).is_mostly_folders()) {
    fs::path deeper = first_class;
    // The walk has shown that this ends.
    for (FolderContents below = contents_of(deeper);
         below.folders.size() == 1 && contents_of(below.folders.front()).is_mostly_folders();
         below = contents_of(deeper)) {
      deeper = below.folders.front();
    }
    const std::string advice = fmt::format(
        "{} has only one class, '{}', which holds folders; if those are the classes, "
        "give {} as the folder",
        set.origin.string(), set.class_names.front(), deeper.string());
    if (split == ImageSplit::kTrain) fail_input("{}", advice);
    set.warnings.push_back(advice);
  } else if (first.size() > 1 && std::ranges::count(inner, first) == std::ssize(inner)) {
    set.warnings.push_back(fmt::format(
        "the classes are {}, yet each holds the same folders, {}; if those are the classes, give "
        "a folder such as {}, and the one to score as data.test_dir",
        some_of(set.class_names), some_of({first.begin(), first.end()}), first_class.string()));
  }
}

// The examples stay in the order of the folders' names, on which stored checkpoints count.
void sort_numbered_classes(ImageSet& set) {
  const std::vector<int64_t> numbers = class_numbers(set.class_names);
  if (numbers.empty()) return;
  std::vector<int64_t> sorted = numbers;
  std::ranges::sort(sorted);
  std::vector<int32_t> labels(numbers.size());
  std::vector<std::string> names(numbers.size());
  for (size_t i = 0; i < numbers.size(); ++i) {
    labels[i] = static_cast<int32_t>(std::ranges::lower_bound(sorted, numbers[i]) - sorted.begin());
    names[labels[i]] = set.class_names[i];
  }
  set.class_names = std::move(names);
  for (ImageSet::Example& example : set.examples) example.label = labels[example.label];
}

}  // namespace

ImageSet read_unlabelled_images(const fs::path& folder) {
  ImageSet set{folder};
  FolderContents contents = contents_below(folder);
  add_pictures_to(set, contents);
  if (set.examples.empty()) {
    fail_input("{} has no images; expected files such as {}{}", folder.string(),
               (folder / "NAME.jpg").string(), first_left_out(set));
  }
  return set;
}

ImageSet read_class_folders(const fs::path& folder, ImageSplit split) {
  ImageSet set;
  set.origin = folder_of_split(folder, split, set.warnings);
  const FolderContents top = contents_of(set.origin);
  if (const auto splits = splits_among(top.folders); splits.size() > 1)
    refuse_inner_data_set(set.origin, splits);
  set.left_out = top.left_out;
  const FolderNames siblings = names_of_folders(top.folders);
  std::vector<FolderNames> inner;
  for (const fs::path& class_folder : top.folders) {
    FolderContents contents = contents_below(class_folder);
    refuse_set_as_class(class_folder, contents.folders, siblings);
    add_pictures_to(set, contents);
    if (contents.pictures.empty()) continue;
    set.class_names.push_back(class_folder.filename().string());
    // Model files keep the names as text, from which other bytes would not come back.
    check_utf8(set.class_names.back(), "the name of " + class_folder.string());
    inner.push_back(names_of_folders(contents.folders));
  }
  if (set.examples.empty()) fail_without_classes(set, !top.pictures.empty());
  check_depth_of_classes(set, inner, split);
  for (const fs::path& loose : top.pictures)
    set.left_out.push_back(loose.string() + ": the picture is in no class folder");
  sort_numbered_classes(set);
  return set;
}

}  // namespace shflbw
