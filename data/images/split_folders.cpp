#include <algorithm>
#include <array>
#include <cctype>
#include <iterator>
#include <set>
#include <tuple>

#include <shflbw/core/check.h>
#include <shflbw/core/text/near_names.h>
#include <shflbw/data/images/folder_contents.h>
#include <shflbw/data/images/split_folders.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;
using Folders = std::vector<fs::path>;

constexpr auto kSplitWords =
    std::to_array<std::pair<std::string_view, SplitRole>>({{"train", SplitRole::kTrain},
                                                           {"training", SplitRole::kTrain},
                                                           {"trn", SplitRole::kTrain},
                                                           {"trainval", SplitRole::kTrain},
                                                           {"val", SplitRole::kValidation},
                                                           {"valid", SplitRole::kValidation},
                                                           {"validation", SplitRole::kValidation},
                                                           {"validate", SplitRole::kValidation},
                                                           {"validating", SplitRole::kValidation},
                                                           {"dev", SplitRole::kValidation},
                                                           {"test", SplitRole::kTest},
                                                           {"testing", SplitRole::kTest},
                                                           {"tests", SplitRole::kTest},
                                                           {"tst", SplitRole::kTest},
                                                           {"eval", SplitRole::kTest},
                                                           {"evaluation", SplitRole::kTest},
                                                           {"holdout", SplitRole::kTest},
                                                           {"heldout", SplitRole::kTest},
                                                           {"pred", SplitRole::kUnlabelled},
                                                           {"predict", SplitRole::kUnlabelled},
                                                           {"prediction", SplitRole::kUnlabelled},
                                                           {"unlabeled", SplitRole::kUnlabelled},
                                                           {"unlabelled", SplitRole::kUnlabelled}});

// Words that add nothing to a split's name. One that ends another comes after it.
constexpr auto kFillerWords = std::to_array<std::string_view>(
    {"dataset", "set", "data", "images", "image", "imgs", "img", "split", "dir", "folder"});

struct SplitName {
  SplitRole role = SplitRole::kNone;
  /// The place of its word in kSplitWords.
  int64_t rank = 0;
  /// The other words: "seg" in "seg_train", "bullet" in "bullet train", nothing in "TrainSet2".
  std::string stem;
};

fs::path without_last_slash(const fs::path& folder) {
  return folder.has_filename() ? folder : folder.parent_path();
}

// Runs of letters, in lower case. A capital after a small letter starts a word.
std::vector<std::string> words_of_name(const std::string& name) {
  std::vector<std::string> words;
  bool is_in_word = false;
  for (unsigned char last = 0; const unsigned char letter : name) {
    const bool is_letter = std::isalpha(letter) != 0 || letter >= 0x80;
    if (is_letter && (!is_in_word || (std::isupper(letter) != 0 && std::islower(last) != 0)))
      words.emplace_back();
    if (is_letter) words.back() += static_cast<char>(std::tolower(letter));
    is_in_word = is_letter;
    last = letter;
  }
  return words;
}

SplitName parse_split_name(const fs::path& folder) {
  SplitName name;
  for (std::string word : words_of_name(without_last_slash(folder).filename().string())) {
    const auto filler = std::ranges::find_if(
        kFillerWords, [&](std::string_view ending) { return word.ends_with(ending); });
    if (filler != kFillerWords.end()) word.resize(word.size() - filler->size());
    const auto found =
        std::ranges::find_if(kSplitWords, [&](const auto& known) { return known.first == word; });
    if (found != kSplitWords.end() && name.role == SplitRole::kNone) {
      name.role = found->second;
      name.rank = found - kSplitWords.begin();
    } else {
      name.stem += word;
    }
  }
  return name;
}

// A folder with the name of a split.
struct SplitCandidate {
  fs::path path;
  SplitName name;
  FolderContents contents;
};

bool share_a_folder_name(const FolderContents& a, const FolderContents& b) {
  std::set<fs::path> names;
  for (const fs::path& folder : a.folders) names.insert(folder.filename());
  return std::ranges::any_of(
      b.folders, [&](const fs::path& folder) { return names.contains(folder.filename()); });
}

// Two names such as seg_train and seg_test confirm each other; bullet_train and test_tube do not.
bool confirm_each_other(const SplitCandidate& a, const SplitCandidate& b, bool has_many_others) {
  if (a.name.role == b.name.role) return false;
  if (a.name.stem != b.name.stem) return share_a_folder_name(a.contents, b.contents);
  return !has_many_others || a.contents.is_mostly_folders() || b.contents.is_mostly_folders();
}

// Archives often unpack to seg_train/seg_train/CLASS or train/images/CLASS.
fs::path inside_wrappers(fs::path folder) {
  constexpr int kMostWrappers = 3;
  for (int depth = 0; depth < kMostWrappers; ++depth) {
    const FolderContents contents = contents_of(folder);
    if (contents.folders.size() != 1 || !contents.pictures.empty()) break;
    const fs::path& inner = contents.folders.front();
    const SplitName name = parse_split_name(inner);
    const bool is_filler = name.role == SplitRole::kNone && name.stem.empty() &&
                           !words_of_name(inner.filename().string()).empty();
    const bool repeats = name.role == split_role(folder) && name.role != SplitRole::kNone;
    if (!is_filler && !repeats) break;
    // A folder of pictures may be the only class that this split has, if that is called "train".
    const bool may_be_class = repeats && inner.filename() == "train";
    if (may_be_class && !contents_of(inner).is_mostly_folders()) break;
    folder = inner;
  }
  return folder;
}

bool has_class_folders(const fs::path& split) {
  return std::ranges::any_of(contents_of(inside_wrappers(split)).folders, holds_pictures);
}

std::string listed_folder_names(const Folders& folders) {
  std::vector<std::string> names(folders.size());
  for (size_t i = 0; i < folders.size(); ++i) names[i] = folders[i].filename().string();
  return some_of(names);
}

void warn_of_unused_folders(const fs::path& root, const FolderContents& contents,
                            const Folders& splits, std::vector<std::string>& warnings) {
  Folders unused;
  std::ranges::copy_if(contents.folders, std::back_inserter(unused), [&](const fs::path& folder) {
    return std::ranges::count(splits, folder) == 0 && holds_pictures(folder);
  });
  std::ranges::copy(contents.pictures, std::back_inserter(unused));
  if (!unused.empty()) {
    warnings.push_back(fmt::format(
        "{} is read as the splits {}, which leaves out {}; if its folders are all classes, move "
        "them into a new folder called train",
        root.string(), listed_folder_names(splits), listed_folder_names(unused)));
  }
  for (const std::string& fault : contents.left_out) warnings.push_back("left out " + fault);
}

void warn_of_doubtful_classes(const Folders& classes, std::vector<std::string>& warnings) {
  for (const fs::path& folder : classes) {
    if (split_role(folder) == SplitRole::kNone || !contents_of(folder).is_mostly_folders())
      continue;
    warnings.push_back(fmt::format(
        "{} is taken for a class, like the folders beside it; if it is a split, give it as the "
        "folder",
        folder.string()));
  }
}

}  // namespace

SplitRole split_role(const fs::path& folder) {
  return parse_split_name(folder).role;
}

Folders splits_among(const Folders& subfolders) {
  std::vector<SplitCandidate> candidates;
  Folders others;
  for (const fs::path& folder : subfolders) {
    SplitName name = parse_split_name(folder);
    if (name.role == SplitRole::kNone) {
      others.push_back(folder);
    } else {
      candidates.push_back({folder, std::move(name), contents_of(folder)});
    }
  }
  if (candidates.empty()) return {};
  // Among many classes, "train" and "test" may both be words like any other.
  constexpr int kManyOthers = 3;
  int other_count = 0;
  for (const fs::path& folder : others) {
    if (other_count < kManyOthers && holds_pictures(folder)) ++other_count;
  }
  const auto stands_alone = [&](const SplitCandidate& candidate) {
    if (candidate.name.role == SplitRole::kUnlabelled || !candidate.contents.is_mostly_folders())
      return false;
    if (!candidate.name.stem.empty()) return other_count == 0 && candidates.size() == 1;
    return other_count < 2 ||
           std::ranges::any_of(
               others,
               [&](const fs::path& other) {
                 return share_a_folder_name(candidate.contents, contents_of(other));
               });
  };
  const auto is_split = [&](const SplitCandidate& candidate) {
    return stands_alone(candidate) ||
           std::ranges::any_of(candidates, [&](const SplitCandidate& other) {
             return confirm_each_other(candidate, other, other_count == kManyOthers);
           });
  };
  if (std::ranges::none_of(candidates, is_split)) return {};
  std::ranges::stable_sort(candidates, {}, [](const SplitCandidate& candidate) {
    const SplitName& name = candidate.name;
    return std::tuple(name.role, !name.stem.empty(), name.rank, candidate.path.native().size());
  });
  Folders splits(candidates.size());
  std::ranges::transform(candidates, splits.begin(), &SplitCandidate::path);
  return splits;
}

fs::path folder_of_split(const fs::path& root, ImageSplit split,
                         std::vector<std::string>& warnings) {
  const FolderContents contents = contents_of(root);
  const Folders splits = splits_among(contents.folders);
  if (splits.empty()) {
    warn_of_doubtful_classes(contents.folders, warnings);
    return root;
  }
  warn_of_unused_folders(root, contents, splits, warnings);
  Folders training;
  Folders held_out;
  for (const fs::path& folder : splits) {
    const SplitRole role = split_role(folder);
    if (role == SplitRole::kTrain) training.push_back(folder);
    if (role == SplitRole::kValidation || role == SplitRole::kTest) held_out.push_back(folder);
  }
  const bool scores = split == ImageSplit::kTest && !held_out.empty();
  Folders choices = scores ? held_out : training;
  if (choices.empty()) {
    fail_input(
        "{} has the split {}, but none for training; put the class folders to train on in {}",
        root.string(), listed_folder_names(splits), (root / "train").string());
  }
  const auto labelled = std::ranges::find_if(choices, has_class_folders);
  if (labelled == choices.end()) {
    const bool can_train = scores && !training.empty() && has_class_folders(training.front());
    fail_input("{} has no images in class folders; expected files such as {}{}",
               choices.front().string(), (choices.front() / "CLASS" / "NAME.jpg").string(),
               can_train ? fmt::format(". To do without it, give {} as the folder, and hold out "
                                       "some of that with data.validation",
                                       inside_wrappers(training.front()).string())
                         : "");
  }
  const fs::path chosen = std::move(*labelled);
  choices.erase(labelled);
  if (!choices.empty()) {
    warnings.push_back(fmt::format("{} is {}, and not {}; to use another, give its path{}",
                                   chosen.string(), scores ? "scored" : "the training split",
                                   listed_folder_names(choices),
                                   scores ? " (in a run, as data.test_dir)" : ""));
  }
  return inside_wrappers(chosen);
}

fs::path folder_above(const fs::path& folder) {
  return without_last_slash((folder / "..").lexically_normal());
}

}  // namespace shflbw
