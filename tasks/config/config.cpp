#include <algorithm>
#include <sstream>

#include <shflbw/core/check.h>
#include <shflbw/core/io/file.h>
#include <shflbw/core/text/format.h>
#include <shflbw/core/text/near_names.h>
#include <shflbw/data/text/decode.h>
#include <shflbw/data/text/odd_characters.h>
#include <shflbw/tasks/config/config.h>
#include <shflbw/tasks/config/document.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;

constexpr size_t kMostFaultsShown = 50;

std::string without_indices(const std::string& key) {
  std::string plain;
  std::istringstream parts(key);
  for (std::string part; std::getline(parts, part, '.');) {
    if (!parse_integer(part)) plain += (plain.empty() ? "" : ".") + part;
  }
  return plain;
}

/// The places where `key` would be right: those below `section`, or else any.
std::vector<std::string> homes_of_key(const ConfigDocument& document, const SectionState& section,
                                      const std::string& key) {
  std::vector<std::string> below;
  std::vector<std::string> elsewhere;
  for (const auto& [prefix, other] : document.sections) {
    if (&other == &section || std::ranges::count(other.asked, key) == 0) continue;
    (prefix.starts_with(section.prefix) ? below : elsewhere).push_back(prefix + key);
  }
  std::vector<std::string> homes = below.empty() ? elsewhere : below;
  homes.resize(std::min<size_t>(homes.size(), 2));
  return homes;
}

std::string unknown_key_advice(const ConfigDocument& document, const SectionState& section,
                               const std::string& key) {
  if (std::ranges::count(section.asked, key) > 0) return ": the other settings leave it unused";
  if (parse_integer(key)) return "; decimals take a point, not a comma";
  if (key.find(':') != std::string::npos) return "; a space must follow the colon";
  const std::vector<std::string> homes = homes_of_key(document, section, key);
  std::string near = did_you_mean(key, section.asked);
  if (!near.empty() && (homes.empty() || !homes.front().starts_with(section.prefix))) return near;
  if (!homes.empty()) return "; did you mean " + one_of(homes) + "?";
  return "; the keys here are " + one_of(section.asked);
}

/// A top-level key may exist only to hold an anchor, unless it looks like a misspelling.
bool only_holds_anchors(const SectionState& section, const ConfigNode& member) {
  if (!section.prefix.empty()) return false;
  return member.key.starts_with("x-") ||
         (member.has_anchor && near_names(member.key, section.asked).empty());
}

void add_unknown_keys(const ConfigDocument& document, std::vector<ConfigFault>& faults) {
  for (const auto& [prefix, section] : document.sections) {
    if (!section.node || section.ignores_rest) continue;
    for (const ConfigNode& member : section.node->children) {
      const std::string key = prefix + member.key;
      // A null is how a file drops a key that it inherits.
      const bool is_dropped = member.kind == ConfigNode::Kind::kNull && document.files.size() > 1;
      if (is_dropped || section.taken.contains(member.key) || document.faulty_keys.contains(key) ||
          only_holds_anchors(section, member)) {
        continue;
      }
      const std::string advice =
          faults.size() < kMostFaultsShown ? unknown_key_advice(document, section, member.key) : "";
      faults.push_back({member.place, fmt::format("unknown key '{}'{}", key, advice)});
    }
  }
}

void collect_values(const ConfigNode& node, const std::string& key,
                    std::map<std::string, std::string>& values) {
  if (node.kind == ConfigNode::Kind::kScalar) values[key] = node.text;
  for (size_t i = 0; i < node.children.size(); ++i) {
    const ConfigNode& child = node.children[i];
    const std::string part = node.kind == ConfigNode::Kind::kMap ? child.key : std::to_string(i);
    collect_values(child, key.empty() ? part : fmt::format("{}.{}", key, part), values);
  }
}

/// The mapping of one more file of the document.
ConfigNode parse_config_file(ConfigDocument& document, std::string_view text,
                             const ConfigFile& file) {
  const auto index = static_cast<int>(document.files.size());
  document.files.push_back(file);
  ConfigNode root = parse_yaml(text, file.name, index, document.faults);
  if (root.kind != ConfigNode::Kind::kMap && root.kind != ConfigNode::Kind::kNull) {
    fail_input("{}:{}: a config is made of 'key: value' lines, and this is not", file.name,
               root.place.line);
  }
  root.kind = ConfigNode::Kind::kMap;
  return root;
}

/// The file that `extends` names. `chain` lists those that led to it.
fs::path extended_file(const ConfigDocument& document, const ConfigNode& extends,
                       const std::vector<fs::path>& chain) {
  try {
    fs::path base = document.path_in(extends);
    std::error_code error;
    if (!fs::is_regular_file(base, error)) {
      fail_input("names {}, which is not a file; the path counts from the folder of the config",
                 base.string());
    }
    for (const fs::path& earlier : chain) {
      if (fs::equivalent(earlier, base, error)) {
        fail_input("leads back to {}; remove it from one of the files", base.string());
      }
    }
    return base;
  } catch (const InputError& fault) {
    fail_input("{}: 'extends' {}", document.describe(extends.place), printable_text(fault.what()));
  }
}

/// The last file of `chain`, laid over all that it extends.
ConfigNode load_config_file(ConfigDocument& document, std::vector<fs::path> chain) {
  const fs::path path = chain.back();
  std::string text = decode_text(read_file(path, kMaxConfigBytes), path.string());
  // YAML lets a lone CR end a line, but yaml-cpp does not.
  for (size_t i = 0; i < text.size(); ++i) {
    if (text[i] == '\r' && text[i + 1] != '\n') text[i] = '\n';
  }
  ConfigNode root =
      parse_config_file(document, text, {path.string(), fs::absolute(path).parent_path()});
  const auto extends = std::ranges::find(root.children, "extends", &ConfigNode::key);
  if (extends == root.children.end() || extends->kind == ConfigNode::Kind::kNull) return root;
  chain.push_back(extended_file(document, *extends, chain));
  root.children.erase(extends);
  return laid_over(std::move(root), load_config_file(document, std::move(chain)));
}

}  // namespace

Config::Config(std::shared_ptr<ConfigDocument> document, const std::vector<std::string>& overrides)
    : document_(std::move(document)) {
  for (const std::string& assignment : overrides)
    apply_override(document_->root, assignment, document_->faults);
  document_->sections[""].node = &document_->root;
  if (root().has("extends")) root().fail("extends", "can be given only in a config file");
}

Config Config::load(const fs::path& path, const std::vector<std::string>& overrides) {
  auto document = std::make_shared<ConfigDocument>();
  document->root = load_config_file(*document, {path});
  return {std::move(document), overrides};
}

Config Config::parse(std::string_view text, const std::string& name,
                     const std::vector<std::string>& overrides) {
  auto document = std::make_shared<ConfigDocument>();
  document->root = parse_config_file(*document, text, {name});
  return {std::move(document), overrides};
}

Section Config::root() const {
  return {*document_, document_->sections.at("")};
}

void Config::finish() const {
  std::vector<ConfigFault> faults = document_->faults;
  add_unknown_keys(*document_, faults);
  if (faults.empty()) return;
  std::ranges::stable_sort(faults, {}, &ConfigFault::place);
  std::string message =
      faults.size() > 1 ? fmt::format("{} faults in the config", faults.size()) : "";
  for (size_t i = 0; i < std::min(faults.size(), kMostFaultsShown); ++i) {
    const std::string place = document_->describe(faults[i].place);
    message +=
        fmt::format("{}{}: {}", faults.size() > 1 ? "\n  " : "", place,
                    printable_text(faults[i].message) + note_on_odd_character(faults[i].message));
  }
  throw InputError(message);
}

std::set<std::string> Config::known_keys() const {
  std::set<std::string> keys;
  for (const auto& [prefix, section] : document_->sections) {
    for (const std::string& key : section.asked) keys.insert(without_indices(prefix + key));
  }
  return keys;
}

std::map<std::string, std::string> Config::values() const {
  std::map<std::string, std::string> values;
  collect_values(document_->root, "", values);
  return values;
}

}  // namespace shflbw
