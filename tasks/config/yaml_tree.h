#pragma once

// YAML as a plain tree, with aliases and merge keys already expanded.

#include <compare>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace shflbw {

inline constexpr std::int64_t kMaxConfigBytes = std::int64_t{4} << 20;

/// Where a value was written.
struct ConfigPlace {
  /// The file of whatever came from --set.
  static constexpr int kCommandLine = -1;

  /// 0 for the config itself, 1 for the file that it extends, and so on. The lower one overrides.
  int file = kCommandLine;
  /// From 1.
  int line = 0;

  auto operator<=>(const ConfigPlace&) const = default;
};

struct ConfigNode {
  enum class Kind : std::uint8_t { kNull, kScalar, kList, kMap };

  Kind kind = Kind::kNull;
  /// Its key in a mapping.
  std::string key;
  std::string text;
  std::vector<ConfigNode> children;
  /// That of the key if there is one.
  ConfigPlace place;
  bool has_anchor = false;

  /// Null if this is no mapping or has no such key.
  const ConfigNode* member(std::string_view name) const;
};

struct ConfigFault {
  ConfigPlace place;
  std::string message;
};

/// Repeated keys are added to `faults`. Bad syntax, or passing a limit on size or nesting, is an
/// InputError that starts with `name`.
ConfigNode parse_yaml(std::string_view text, const std::string& name, int file,
                      std::vector<ConfigFault>& faults);

/// Lays the mapping `own` over the mapping `base`. Mappings within them merge key by key, and any
/// other value of `own` replaces the base's, a null too.
ConfigNode laid_over(ConfigNode own, ConfigNode base);

/// Applies one KEY=VALUE of --set. The index just past the end of a list appends to it.
void apply_override(ConfigNode& root, const std::string& assignment,
                    std::vector<ConfigFault>& faults);

}  // namespace shflbw
