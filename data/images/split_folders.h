#pragma once

// Telling folders such as train/ and Test_set/ from classes. docs/data.md gives the rules.

#include <filesystem>
#include <string>
#include <vector>

#include <shflbw/data/images/formats.h>

namespace shflbw {

/// In the order in which held-out splits are chosen for scoring.
enum class SplitRole : uint8_t { kNone, kTrain, kValidation, kTest, kUnlabelled };

/// What a folder would be, going by its name alone.
SplitRole split_role(const std::filesystem::path& folder);

/// Those of a folder's `subfolders` that are splits, the preferred ones of each role first. It is
/// empty if they are classes.
std::vector<std::filesystem::path> splits_among(
    const std::vector<std::filesystem::path>& subfolders);

/// The folder that holds the class folders of a split, which is `root` if that has no splits. What
/// is passed over is added to `warnings`. Throws an InputError if the split is not there.
std::filesystem::path folder_of_split(const std::filesystem::path& root, ImageSplit split,
                                      std::vector<std::string>& warnings);

/// The folder above, also for "cat", "cat/" and ".".
std::filesystem::path folder_above(const std::filesystem::path& folder);

}  // namespace shflbw
