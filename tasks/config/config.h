#pragma once

// A strict reader of YAML, and so of JSON. Getters never throw: they note a fault and return a
// harmless value, and Config::finish reports all faults together. A key that no getter asked for is
// a fault too. So read every key first, and touch no file before finish().
//
//   Config config = Config::load(path, overrides);
//   Section model = config.root().section("model");
//   const int64_t width = model.integer("width", 512, Range::at_least(1));
//   if (width % heads != 0) model.fail("heads", "must divide the width");
//   config.finish();

#include <filesystem>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>
#include <vector>

#include <shflbw/core/io/json.h>
#include <shflbw/core/shape.h>
#include <shflbw/tasks/config/numbers.h>

namespace shflbw {

struct ConfigDocument;
struct ConfigNode;
struct SectionState;

/// In place of a default.
inline constexpr std::nullopt_t kRequired = std::nullopt;

/// The spellings of an enum's values.
template <class T>
using Choices = std::vector<std::pair<std::string, T>>;

/// One mapping of a Config, valid while that lives. A key set to null counts as absent.
class Section {
 public:
  /// Reading a key only if it is there makes it optional.
  bool has(const std::string& key) const;
  /// For a key that takes either a mapping or something shorter.
  bool has_section(const std::string& key) const;
  /// Of two keys that exclude each other, the one to read: whichever is there, or overrides the
  /// other by coming from --set or from a file that extends. Empty if neither is.
  std::string either(const std::string& first, const std::string& second) const;

  bool flag(const std::string& key, bool fallback) const;
  int64_t integer(const std::string& key, std::optional<int64_t> fallback, Range range = {}) const;
  double number(const std::string& key, std::optional<double> fallback, Range range = {}) const;
  /// A number that may be written as a percentage: 0.85 or 85%.
  double share(const std::string& key, std::optional<double> fallback, Range range = {0, 1}) const;
  std::string text(const std::string& key, const std::optional<std::string>& fallback) const;
  /// Made absolute: relative to the file that has the key, or for --set to the working directory,
  /// with ~ expanded. Empty if the key is absent. Whether it exists is not checked.
  std::filesystem::path path(const std::string& key) const;
  std::filesystem::path required_path(const std::string& key) const;

  /// One of `names`, as it is spelt there; case, '-' and '_' do not matter in the file.
  std::string keyword(const std::string& key, const std::optional<std::string>& fallback,
                      const std::vector<std::string>& names) const;
  /// The same for an enum. After a fault it gives the fallback, or else the first choice.
  template <class T>
  T choice(const std::string& key, std::type_identity_t<std::optional<T>> fallback,
           const Choices<T>& choices) const {
    std::vector<std::string> names;
    std::optional<std::string> fallback_name;
    for (const auto& [name, value] : choices) {
      names.push_back(name);
      if (!fallback_name && fallback == value) fallback_name = name;
    }
    const std::string chosen = keyword(key, fallback_name, names);
    for (const auto& [name, value] : choices) {
      if (name == chosen) return value;
    }
    return choices.front().second;
  }

  /// Lists. A single value stands for a list of one.
  std::vector<int64_t> integers(const std::string& key, std::vector<int64_t> fallback,
                                Range range = {}) const;
  std::vector<double> numbers(const std::string& key, std::vector<double> fallback,
                              Range range = {}) const;
  std::vector<std::string> texts(const std::string& key,
                                 std::vector<std::string> fallback = {}) const;
  std::vector<std::filesystem::path> paths(const std::string& key) const;
  /// A list whose items are lists of texts; nothing if the key holds anything else.
  std::optional<std::vector<std::vector<std::string>>> text_lists(const std::string& key) const;

  /// An absent section reads as an empty one.
  Section section(const std::string& key) const;
  /// A section whose defaults are inherited, and so are left out of the resolved config.
  Section overrides(const std::string& key) const;
  /// A list of mappings.
  std::vector<Section> sections(const std::string& key) const;

  /// Notes a fault of `key`. The message goes on from its name: "must divide the width".
  void fail(const std::string& key, const std::string& message) const;
  /// Whether no fault has been noted here or below, so that checks across keys make sense.
  bool ok() const;
  /// Accepts the keys not read so far, when a fault such as an unknown type makes them meaningless.
  void ignore_rest() const;
  /// What has been read so far, defaults included.
  Json resolved() const;

 private:
  friend class Config;
  Section(ConfigDocument& document, SectionState& state) : document_(&document), state_(&state) {}

  const ConfigNode* find(const std::string& key) const;
  const ConfigNode* take(const std::string& key) const;
  Section child(const std::string& name, const ConfigNode* node, bool shows_defaults) const;
  template <class T, class Parse>
  T scalar(const std::string& key, const std::optional<T>& fallback, T harmless,
           const Parse& parse) const;
  template <class T, class Parse>
  std::vector<T> list(const std::string& key, std::vector<T> fallback, const Parse& parse) const;

  ConfigDocument* document_;
  SectionState* state_;
};

class Config {
 public:
  /// Each override is KEY=VALUE, with a dotted key in which numbers index lists, and a YAML value.
  /// The key `extends` names a file that this one is laid over.
  /// Throws an InputError at once for a file that is unreadable, too large or not YAML.
  static Config load(const std::filesystem::path& path,
                     const std::vector<std::string>& overrides = {});
  /// The same for text in memory, such as a model file's config. `name` stands for it in errors.
  /// It cannot extend a file.
  static Config parse(std::string_view text, const std::string& name,
                      const std::vector<std::string>& overrides = {});

  Section root() const;
  /// Throws one InputError that lists every fault with its file, line and key.
  void finish() const;
  /// Every key that was asked for, present or not, without list indices: "stages.epochs".
  std::set<std::string> known_keys() const;
  /// Every single value as it is written, by its dotted key: "stages.0.epochs".
  std::map<std::string, std::string> values() const;

 private:
  Config(std::shared_ptr<ConfigDocument> document, const std::vector<std::string>& overrides);

  std::shared_ptr<ConfigDocument> document_;
};

}  // namespace shflbw
