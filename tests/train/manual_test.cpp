// The manual and the shipped configs against the keys that the code reads.

#include <algorithm>
#include <sstream>

#include <gtest/gtest.h>

#include <shflbw/train/plan/run_config.h>

#include "support/files.h"

namespace shflbw {
namespace {

namespace fs = std::filesystem;
using KeySet = std::set<std::string>;

std::vector<std::string> code_spans(const std::string& text) {
  std::vector<std::string> spans;
  std::istringstream parts(text);
  for (std::string before, span;
       std::getline(parts, before, '`') && std::getline(parts, span, '`');) {
    spans.push_back(span);
  }
  return spans;
}

/// A table of keys is headed "Key", or by the prefix that its keys share, such as `prune.`.
KeySet documented_keys() {
  KeySet keys;
  for (const char* page : {"docs/config.md", "docs/images.md", "docs/translation.md"}) {
    std::istringstream lines(test::file_bytes(page));
    std::string prefix;
    bool in_table = false;
    for (std::string line; std::getline(lines, line);) {
      const std::string cell = line.substr(0, line.find('|', 1));
      if (!line.starts_with('|')) {
        in_table = false;
      } else if (cell == "| Key " || cell.ends_with(".` ")) {
        in_table = true;
        prefix = cell == "| Key " ? "" : code_spans(cell).front();
      } else if (in_table) {
        for (const std::string& key : code_spans(cell)) keys.insert(prefix + key);
      }
    }
  }
  return keys;
}

KeySet keys_that_are_read() {
  const std::string shared = R"(
prune: {layers: [{match: a}]}
sweep: {seed: 1}
stages: [{type: gradual, steps: 1}, {type: admm, steps: 1}, {type: grow_and_prune, steps: 1}])";
  KeySet keys;
  for (const char* family : {"model: {type: resnet}\ndata: {type: idx}",
                             "model: {type: transformer}\ndata: {type: parallel_text}",
                             "model: {type: gnmt}\ndata: {type: parallel_text}"}) {
    const Config config = Config::parse(family + shared, "a.yaml");
    read_run_config(config);
    keys.merge(config.known_keys());
  }
  // A stage's overrides have the keys of the top-level sections.
  std::erase_if(keys, [](const std::string& key) {
    return key.starts_with("stages.") && std::ranges::count(key, '.') > 1;
  });
  return keys;
}

TEST(Manual, ListsExactlyTheKeysThatAreRead) {
  const KeySet documented = documented_keys();
  const KeySet read = keys_that_are_read();
  for (const std::string& key : documented)
    EXPECT_TRUE(read.contains(key)) << key << " is not read";
  for (const std::string& key : read) {
    const bool is_section = std::ranges::any_of(
        read, [&](const std::string& other) { return other.starts_with(key + "."); });
    EXPECT_TRUE(is_section || documented.contains(key)) << key << " is not documented";
  }
}

TEST(Manual, ItsExampleConfigIsValid) {
  const std::string page = test::file_bytes("docs/config.md");
  const size_t start = page.find('\n', page.find("```yaml"));
  const std::string example = page.substr(start, page.find("```", start) - start);
  EXPECT_EQ(read_run_config(Config::parse(example, "docs/config.md")).stages.size(), 3);
}

TEST(ShippedConfigs, AreValidAndResolveToThemselves) {
  int count = 0;
  for (const fs::directory_entry& entry : fs::recursive_directory_iterator("configs")) {
    if (entry.path().extension() != ".yaml") continue;
    SCOPED_TRACE(entry.path().string());
    const RunConfig run = read_run_config(Config::load(entry.path()));
    EXPECT_FALSE(run.stages.empty());
    EXPECT_EQ(read_run_config(Config::parse(run.resolved_yaml, "resolved")).resolved_yaml,
              run.resolved_yaml);
    ++count;
  }
  EXPECT_GT(count, 0);
}

}  // namespace
}  // namespace shflbw
