#pragma once

// What a Config and its Sections share.

#include <filesystem>
#include <functional>
#include <map>
#include <set>
#include <string>
#include <vector>

#include <shflbw/core/io/json.h>
#include <shflbw/tasks/config/yaml_tree.h>

namespace shflbw {

/// How one mapping has been read so far.
struct SectionState {
  /// "stages.0.", or empty for the root.
  std::string prefix;
  /// Null if the section is absent.
  const ConfigNode* node = nullptr;
  /// Where a key that is missing belongs.
  ConfigPlace place{0, 1};
  bool shows_defaults = true;
  bool ignores_rest = false;
  /// The keys that were asked about, in order, and those whose values were used.
  std::vector<std::string> asked;
  std::set<std::string> taken;
  /// Functions, since a subsection is read after its parent hands it out.
  std::map<std::string, std::function<Json()>> resolved;
};

struct ConfigFile {
  std::string name;
  /// What paths in the file are relative to; empty for the working directory.
  std::filesystem::path folder;
};

struct ConfigDocument {
  /// By ConfigPlace::file.
  std::vector<ConfigFile> files;
  ConfigNode root;
  /// By prefix.
  std::map<std::string, SectionState> sections;
  std::vector<ConfigFault> faults;
  /// Each has one fault at most, since later ones tend to follow from the first.
  std::set<std::string> faulty_keys;

  /// Absolute and without dots. Throws an InputError that goes on from the key's name.
  std::filesystem::path path_in(const ConfigNode& node) const;
  /// "file.yaml:3" or "--set".
  std::string describe(ConfigPlace place) const {
    if (place.file == ConfigPlace::kCommandLine) return "--set";
    return files.at(place.file).name + ":" + std::to_string(place.line);
  }

  void add_fault(const std::string& key, ConfigPlace place, const std::string& message) {
    if (faulty_keys.insert(key).second) faults.push_back({place, "'" + key + "' " + message});
  }
};

}  // namespace shflbw
