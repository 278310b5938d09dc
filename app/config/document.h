#pragma once

// What a Config and its Sections share.

#include <filesystem>
#include <functional>
#include <map>
#include <set>
#include <string>
#include <vector>

#include <shflbw/app/config/yaml_tree.h>
#include <shflbw/app/json.h>

namespace shflbw {

/// How one mapping has been read so far.
struct SectionState {
  /// "stages.0.", or empty for the root.
  std::string prefix;
  /// Null if the section is absent.
  const ConfigNode* node = nullptr;
  /// Where a key that is missing belongs.
  int line = 1;
  bool shows_defaults = true;
  bool ignores_rest = false;
  /// The keys that were asked about, in order, and those whose values were used.
  std::vector<std::string> asked;
  std::set<std::string> taken;
  /// Functions, since a subsection is read after its parent hands it out.
  std::map<std::string, std::function<Json()>> resolved;
};

struct ConfigDocument {
  std::string name;
  /// What paths in the file are relative to.
  std::filesystem::path folder;
  ConfigNode root;
  /// By prefix.
  std::map<std::string, SectionState> sections;
  std::vector<ConfigFault> faults;
  /// Each has one fault at most, since later ones tend to follow from the first.
  std::set<std::string> faulty_keys;

  void add_fault(const std::string& key, int line, const std::string& message) {
    if (faulty_keys.insert(key).second) faults.push_back({line, "'" + key + "' " + message});
  }
};

}  // namespace shflbw
