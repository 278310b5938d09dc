#pragma once

#include <filesystem>
#include <string>
#include <utility>
#include <vector>

#include <shflbw/core/shape.h>
#include <shflbw/data/images/decode.h>

namespace shflbw {

/// Labelled images, held in memory or as files to be decoded on demand.
struct ImageSet {
  struct Example {
    int32_t label = 0;
    /// The pixels if they are in memory; otherwise the path.
    Image image;
    std::string file;
  };

  /// Where it was read from, for messages.
  std::filesystem::path origin;
  std::vector<Example> examples;
  /// By label. Empty if the format has only numbers.
  std::vector<std::string> class_names;

  int64_t size() const { return std::ssize(examples); }
  int64_t class_count() const;
};

/// Moves `count` examples into a set of their own. They are drawn at random, since class folders
/// come sorted, but always alike; both sets keep their order.
ImageSet split_off(ImageSet& set, int64_t count);

/// Draws `limit` examples in that way and drops the others. A limit of 0 keeps all.
void keep_at_most(ImageSet& set, int64_t limit);

/// Changes the labels to those of a model with `classes` outputs, which are called `names` unless
/// that is empty. Labels go by name if both sides have names, and by position otherwise. A class
/// that the model lacks is an InputError.
///
/// A name may be an identifier with a digit in it and a description: the class "n01440764" matches
/// the name "n01440764 tench".
void relabel(ImageSet& set, const std::vector<std::string>& names, int64_t classes);

/// One name a line, in the order of the labels.
std::vector<std::string> read_class_names(const std::filesystem::path& path);

}  // namespace shflbw
