#pragma once

#include <filesystem>
#include <iosfwd>
#include <set>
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
  /// "PATH: CAUSE" for each picture or link that was found but is not among the examples.
  std::vector<std::string> left_out;
  /// What else the reader chose or passed over.
  std::vector<std::string> warnings;

  int64_t size() const { return std::ssize(examples); }
  int64_t class_count() const;
};

/// Moves `count` examples into a set of their own. They are drawn at random, since class folders
/// come sorted, but always alike; both sets keep their order.
ImageSet split_off(ImageSet& set, int64_t count);

/// Draws `limit` examples in that way and drops the others. A limit of 0 keeps all.
void keep_at_most(ImageSet& set, int64_t limit);

/// Drops each example whose pixels or file are those of an earlier one, or are in `seen`, to which
/// it adds the others. Returns how many it dropped.
int64_t drop_copies(ImageSet& set, std::set<size_t>& seen);

/// Writes the set's warnings and what it leaves out. Warnings that `earlier` has are not repeated.
void log_reading(const ImageSet& set, std::ostream& log, const ImageSet& earlier = {});

}  // namespace shflbw
