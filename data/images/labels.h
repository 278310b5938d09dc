#pragma once

// Class names, and matching a set's classes to a model's.

#include <filesystem>
#include <iosfwd>
#include <string>
#include <vector>

#include <shflbw/data/images/image_set.h>

namespace shflbw {

/// Changes the labels to those of a model with `classes` outputs, which are called `names` unless
/// that is empty. A class that the model lacks, or has twice, is an InputError.
///
/// Labels go by name if both sides have names. A name may be an identifier with a digit in it and a
/// description: the class "n01440764" matches the name "n01440764 tench". Folders are matched to
/// unnamed classes by number or else by position, and `log` gets a warning that says how.
///
/// If either side had names, the set then has one for each output. Giving those as the `names` of
/// another split labels the two alike.
void relabel(ImageSet& set, const std::vector<std::string>& names, int64_t classes,
             std::ostream& log);

/// The number of each name, if the names are all different whole numbers; else empty.
std::vector<int64_t> class_numbers(const std::vector<std::string>& names);

/// In the order of the labels, from a file with one name a line or from JSON; see docs/data.md.
std::vector<std::string> read_class_names(const std::filesystem::path& path);

}  // namespace shflbw
