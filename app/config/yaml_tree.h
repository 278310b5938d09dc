#pragma once

// YAML as a plain tree, with aliases and merge keys already expanded.

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace shflbw {

inline constexpr std::int64_t kMaxConfigBytes = std::int64_t{4} << 20;

struct ConfigNode {
  enum class Kind : std::uint8_t { kNull, kScalar, kList, kMap };
  /// The line of whatever came from --set.
  static constexpr int kCommandLine = 0;

  Kind kind = Kind::kNull;
  /// Its key in a mapping.
  std::string key;
  std::string text;
  std::vector<ConfigNode> children;
  /// From 1; that of the key if there is one.
  int line = kCommandLine;
  bool has_anchor = false;

  /// Null if this is no mapping or has no such key.
  const ConfigNode* member(std::string_view name) const;
};

struct ConfigFault {
  int line;
  std::string message;
};

/// Repeated keys are added to `faults`. Bad syntax, or passing a limit on size or nesting, is an
/// InputError that starts with `name`.
ConfigNode parse_yaml(std::string_view text, const std::string& name,
                      std::vector<ConfigFault>& faults);

/// Applies one KEY=VALUE of --set. The index just past the end of a list appends to it.
void apply_override(ConfigNode& root, const std::string& assignment,
                    std::vector<ConfigFault>& faults);

}  // namespace shflbw
