#pragma once

// A library's settings file, read so that no key is passed over in silence.

#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include <shflbw/core/io/json.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/core/io/weight_file.h>

namespace shflbw {

class FolderSettings {
 public:
  explicit FolderSettings(JsonValue object) : object_(std::move(object)) {}

  /// A key that is read counts as followed. A null is as if it were absent.
  std::optional<JsonValue> take(const std::string& key);
  JsonValue required(const std::string& key);
  bool flag(const std::string& key, bool fallback);
  double number(const std::string& key, double fallback);
  std::string text(const std::string& key, const std::string& fallback);

  /// Keys that change no prediction, with spaces between them.
  void accept(std::string_view keys);
  /// Those that transformers writes for a model of any kind.
  void accept_transformers_keys();
  void cannot_follow(const std::string& key);
  /// The keys given to cannot_follow, and then all that were neither read nor accepted.
  std::vector<std::string> unfollowed() const;

 private:
  JsonValue object_;
  std::set<std::string> known_;
  std::vector<std::string> unfollowed_;
};

/// A transformers config.json that names the type in which `model` is written, if it names any.
std::string with_stored_type(const std::string& config, const WeightFile& model,
                             const WriteOptions& options);

}  // namespace shflbw
