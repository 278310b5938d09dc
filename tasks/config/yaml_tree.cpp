// The only user of yaml-cpp. It builds on the parser's events, because the library's own tree
// hides repeated keys and has neither merge keys nor limits.

#include <algorithm>
#include <map>
#include <optional>
#include <sstream>
#include <utility>

#include <yaml-cpp/eventhandler.h>
#include <yaml-cpp/exceptions.h>
#include <yaml-cpp/parser.h>

#include <shflbw/core/check.h>
#include <shflbw/core/text/format.h>
#include <shflbw/data/text/odd_characters.h>
#include <shflbw/tasks/config/numbers.h>
#include <shflbw/tasks/config/yaml_tree.h>

namespace shflbw {
namespace {

using NodeKind = ConfigNode::Kind;

constexpr size_t kMaxConfigDepth = 32;
constexpr size_t kMaxConfigValues = 250'000;
constexpr size_t kMaxExpandedBytes = 4 * kMaxConfigBytes;

constexpr std::string_view kTabFault = "the line is indented with a tab; YAML takes only spaces";
constexpr std::string_view kRetypeAdvice = "; delete it or type it again as plain ASCII";

/// Finds what is wrong with a line that looks right.
class YamlLines {
 public:
  explicit YamlLines(std::string_view text) {
    for (size_t start = 0; start <= text.size();) {
      const std::string_view line = text.substr(start, text.find('\n', start) - start);
      const size_t comment =
          line.starts_with('#') ? 0 : std::min(line.find(" #"), line.find("\t#"));
      lines_.push_back(line.substr(0, comment));
      start += line.size() + 1;
    }
  }

  /// Lines count from 1.
  bool is_indented_by_tab(int line) const {
    const std::string_view text = before_comment(line);
    const size_t start = text.find_first_not_of(" \t\r");
    return start != std::string_view::npos && text.find('\t') < start;
  }

  /// After its indentation.
  bool starts_with(int line, std::string_view word) const {
    const std::string_view text = before_comment(line);
    return text.substr(std::min(text.find_first_not_of(' '), text.size())).starts_with(word);
  }

  /// The nearest line, at or before the one where the parser gave up, that has a likely cause.
  std::optional<ConfigFault> cause_near(int line, int file) const {
    for (; line > 0; --line) {
      if (is_indented_by_tab(line)) return ConfigFault{{file, line}, std::string(kTabFault)};
      if (const std::string odd = first_odd_character(before_comment(line)); !odd.empty())
        return ConfigFault{{file, line}, "the line has " + odd + std::string(kRetypeAdvice)};
    }
    return std::nullopt;
  }

 private:
  std::string_view before_comment(int line) const {
    return line >= 1 && line <= std::ssize(lines_) ? lines_[line - 1] : std::string_view();
  }

  std::vector<std::string_view> lines_;
};

class TreeBuilder final : public YAML::EventHandler {
 public:
  TreeBuilder(const std::string& name, int file, const YamlLines& lines,
              std::vector<ConfigFault>& faults)
      : name_(name), file_(file), lines_(lines), faults_(faults) {}

  ConfigNode take_root() { return std::move(root_); }

  void OnDocumentStart(const YAML::Mark& /*mark*/) override {}
  void OnDocumentEnd() override {}
  void OnNull(const YAML::Mark& mark, YAML::anchor_t anchor) override {
    close(fresh(NodeKind::kNull, mark), anchor);
  }
  void OnScalar(const YAML::Mark& mark, const std::string& tag, YAML::anchor_t anchor,
                const std::string& value) override {
    const int line = mark.line + 1;
    if (open_brackets_ == 0 && lines_.is_indented_by_tab(line)) fail(line, std::string(kTabFault));
    const bool is_quoted = tag == "!";
    if (!is_quoted) check_characters(line, value);
    close(fresh(NodeKind::kScalar, mark, value), anchor);
  }
  void OnAlias(const YAML::Mark& mark, YAML::anchor_t anchor) override {
    const auto found = anchors_.find(anchor);
    if (found == anchors_.end()) fail(mark.line + 1, "an alias refers to a value that holds it");
    spend(found->second, open_.size());
    close(found->second, YAML::NullAnchor);
  }
  void OnSequenceStart(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                       YAML::EmitterStyle::value style) override {
    open(fresh(NodeKind::kList, mark), anchor, style);
  }
  void OnMapStart(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                  YAML::EmitterStyle::value style) override {
    open(fresh(NodeKind::kMap, mark), anchor, style);
  }
  void OnSequenceEnd() override { close_innermost(); }
  void OnMapEnd() override {
    pair_up(open_.back().first);
    close_innermost();
  }

  [[noreturn]] void fail(int line, const std::string& message) const {
    fail_input("{}:{}: {}", name_, line, message);
  }

 private:
  /// No key has an odd character. A path may have one, but not in the place of punctuation.
  void check_characters(int line, const std::string& text) const {
    const std::string odd = first_odd_character(text);
    if (odd.empty()) return;
    const ConfigNode* parent = open_.empty() ? nullptr : &open_.back().first;
    const bool is_value =
        parent != nullptr && (parent->kind == NodeKind::kList || parent->children.size() % 2 == 1);
    // With a full-width colon, a key and its value are read as one value on a line of its own.
    const bool starts_line = lines_.starts_with(line, text.substr(0, text.find(' ')));
    if (is_value && !starts_line && !has_odd_punctuation(text)) return;
    fail(line, fmt::format("'{}' has {}{}", printable_text(text), odd, kRetypeAdvice));
  }

  void open(ConfigNode node, YAML::anchor_t anchor, YAML::EmitterStyle::value style) {
    if (open_brackets_ > 0 || style == YAML::EmitterStyle::Flow) ++open_brackets_;
    open_.emplace_back(std::move(node), anchor);
  }

  ConfigNode fresh(NodeKind kind, const YAML::Mark& mark, const std::string& text = "") {
    ConfigNode node{.kind = kind, .text = text, .place = {file_, mark.line + 1}};
    spend(node, open_.size());
    return node;
  }

  /// Counts a subtree against the limits, before it is copied.
  void spend(const ConfigNode& node, size_t depth) {
    if (depth > kMaxConfigDepth) {
      fail(node.place.line, fmt::format("nested more than {} levels deep", kMaxConfigDepth));
    }
    bytes_ += node.key.size() + node.text.size();
    if (++values_ > kMaxConfigValues || bytes_ > kMaxExpandedBytes) {
      fail(node.place.line,
           fmt::format("too large: with aliases expanded, the limit is {} values and {} MiB",
                       kMaxConfigValues, kMaxExpandedBytes >> 20));
    }
    for (const ConfigNode& child : node.children) spend(child, depth + 1);
  }

  void close(ConfigNode node, YAML::anchor_t anchor) {
    if (anchor != YAML::NullAnchor) {
      spend(node, 0);
      anchors_[anchor] = node;
      node.has_anchor = file_ != ConfigPlace::kCommandLine;
    }
    if (!open_.empty()) {
      open_.back().first.children.push_back(std::move(node));
    } else if (root_.kind == NodeKind::kNull) {
      root_ = std::move(node);
    } else if (node.kind != NodeKind::kNull) {
      fail(node.place.line, "a config is one YAML document, and another starts here");
    }
  }

  void close_innermost() {
    auto [node, anchor] = std::move(open_.back());
    open_.pop_back();
    if (open_brackets_ > 0) --open_brackets_;
    close(std::move(node), anchor);
  }

  /// Turns alternating keys and values into members. A mapping's own keys beat merged ones.
  void pair_up(ConfigNode& map) {
    std::vector<ConfigNode> events = std::exchange(map.children, {});
    std::map<std::string, int> lines;
    std::vector<ConfigNode> merged;
    for (size_t i = 0; i + 1 < events.size(); i += 2) {
      const ConfigNode& key = events[i];
      ConfigNode& value = events[i + 1];
      if (key.kind != NodeKind::kScalar) fail(key.place.line, "a key must be a plain name");
      value.key = key.text;
      value.place = key.place;
      if (key.text == "<<") {
        collect_merged(value, merged);
      } else if (const auto [first, is_new] = lines.emplace(key.text, key.place.line); is_new) {
        map.children.push_back(std::move(value));
      } else {
        faults_.push_back({key.place, fmt::format("'{}' is given twice, on line {} and line {}",
                                                  key.text, first->second, key.place.line)});
      }
    }
    for (ConfigNode& member : merged) {
      if (lines.emplace(member.key, member.place.line).second)
        map.children.push_back(std::move(member));
    }
  }

  void collect_merged(ConfigNode& source, std::vector<ConfigNode>& merged) const {
    if (source.kind != NodeKind::kMap && source.kind != NodeKind::kList) {
      fail(source.place.line, "'<<' merges a mapping or a list of mappings");
    }
    for (ConfigNode& child : source.children) {
      if (source.kind == NodeKind::kList) {
        collect_merged(child, merged);
      } else {
        merged.push_back(std::move(child));
      }
    }
  }

  const std::string& name_;
  int file_;
  const YamlLines& lines_;
  std::vector<ConfigFault>& faults_;
  ConfigNode root_;
  std::vector<std::pair<ConfigNode, YAML::anchor_t>> open_;
  std::map<YAML::anchor_t, ConfigNode> anchors_;
  int open_brackets_ = 0;
  size_t values_ = 0;
  size_t bytes_ = 0;
};

/// Only brackets and quotes start YAML, so that a path or a glob needs no second quoting.
ConfigNode override_value(const std::string& key, const std::string& text,
                          std::vector<ConfigFault>& faults) {
  if (text.empty() || text == "null") return {};
  if (text.find_first_of("[{\"'") != 0) return {.kind = NodeKind::kScalar, .text = text};
  return parse_yaml(text, "--set " + key, ConfigPlace::kCommandLine, faults);
}

/// Finds or adds the child that one part of a dotted key names.
ConfigNode& override_child(ConfigNode& parent, const std::string& part, const std::string& key) {
  const std::optional<int64_t> index = parse_integer(part);
  if (parent.kind == NodeKind::kNull) parent.kind = index ? NodeKind::kList : NodeKind::kMap;
  if (parent.kind == NodeKind::kScalar) {
    fail_input("--set {}: '{}' is a single value, and has no '{}'", key, parent.key, part);
  }
  std::vector<ConfigNode>& children = parent.children;
  if (parent.kind == NodeKind::kMap) {
    const auto found = std::ranges::find(children, part, &ConfigNode::key);
    return found != children.end() ? *found : children.emplace_back(ConfigNode{.key = part});
  }
  if (!index || *index < 0 || *index > std::ssize(children)) {
    fail_input("--set {}: '{}' is a list of {}, so '{}' must be an index, counted from 0", key,
               parent.key, children.size(), part);
  }
  return *index < std::ssize(children) ? children[*index] : children.emplace_back();
}

}  // namespace

const ConfigNode* ConfigNode::member(std::string_view name) const {
  const auto found = std::ranges::find(children, name, &ConfigNode::key);
  return kind == Kind::kMap && found != children.end() ? &*found : nullptr;
}

ConfigNode parse_yaml(std::string_view text, const std::string& name, int file,
                      std::vector<ConfigFault>& faults) {
  if (std::ssize(text) > kMaxConfigBytes) {
    fail_input("{}: a config may have at most {} MiB", name, kMaxConfigBytes >> 20);
  }
  std::istringstream stream{std::string(text)};
  const YamlLines lines(text);
  TreeBuilder builder(name, file, lines, faults);
  try {
    YAML::Parser parser(stream);
    // On a stray comma the parser yields empty documents for ever.
    constexpr int kMostDocuments = 4;
    for (int count = 0; parser.HandleNextDocument(builder); ++count) {
      if (count == kMostDocuments)
        fail_input("{}: not one YAML document; is there a stray comma?", name);
    }
  } catch (const YAML::Exception& error) {
    const bool is_alias = error.msg.find("anchor") != std::string::npos ||
                          error.msg.find("alias") != std::string::npos;
    const int line = error.mark.line + 1;
    const std::string fault =
        "not valid YAML: " + error.msg + (is_alias ? " (quote a glob that starts with *)" : "");
    const std::optional<ConfigFault> cause = lines.cause_near(line, file);
    builder.fail(
        line, cause ? fmt::format("{}\n{}:{}: {}", fault, name, cause->place.line, cause->message)
                    : fault);
  }
  return builder.take_root();
}

ConfigNode laid_over(ConfigNode own, ConfigNode base) {
  if (own.kind != NodeKind::kMap || base.kind != NodeKind::kMap) return own;
  for (ConfigNode& inherited : base.children) {
    const auto found = std::ranges::find(own.children, inherited.key, &ConfigNode::key);
    if (found == own.children.end()) {
      own.children.push_back(std::move(inherited));
    } else {
      *found = laid_over(std::move(*found), std::move(inherited));
    }
  }
  return own;
}

void apply_override(ConfigNode& root, const std::string& assignment,
                    std::vector<ConfigFault>& faults) {
  const size_t equals = assignment.find('=');
  const std::string key = assignment.substr(0, equals);
  if (equals == std::string::npos || ("." + key + ".").find("..") != std::string::npos ||
      std::ranges::count(key, '.') >= std::ptrdiff_t{kMaxConfigDepth}) {
    fail_input("--set takes KEY=VALUE, as in prune.sparsity=0.8, not '{}'", assignment);
  }
  ConfigNode* node = &root;
  std::istringstream parts(key);
  for (std::string part; std::getline(parts, part, '.');) node = &override_child(*node, part, key);
  ConfigNode value = override_value(key, assignment.substr(equals + 1), faults);
  value.key = node->key;
  *node = std::move(value);
}

}  // namespace shflbw
