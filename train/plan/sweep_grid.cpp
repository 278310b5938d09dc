#include <algorithm>
#include <array>

#include <fmt/core.h>

#include <shflbw/train/plan/sweep_grid.h>

namespace shflbw {
namespace {

constexpr size_t kMostCombinations = 10'000;
constexpr size_t kLongestGridName = 40;

/// The keys that a grid varies, from the slowest to the fastest. In a grid they lack the prefix.
constexpr std::array<std::string_view, 5> kSweptKeys = {"prune.sparsity", "prune.pattern",
                                                        "prune.vector", "prune.search", "seed"};

/// A name goes into folder names, Markdown and CSV as it is.
bool is_plain_name(const std::string& name) {
  return name.size() <= kLongestGridName && !name.starts_with('-') &&
         std::ranges::all_of(name, [](unsigned char letter) {
           return std::isalnum(letter) != 0 || letter == '-' || letter == '_';
         });
}

SweepGrid read_grid(const Section& section) {
  SweepGrid grid{section.text("name", ""), {section.texts("set")}};
  if (!is_plain_name(grid.name)) {
    section.fail("name", fmt::format("must be up to {} letters, digits, '-' and '_', and not start "
                                     "with '-'",
                                     kLongestGridName));
  }
  for (const std::string_view key : kSweptKeys) {
    const std::string axis(key.substr(key.find('.') + 1));
    const std::vector<std::string> values = section.texts(axis);
    if (values.empty()) continue;
    if (grid.combinations.size() * values.size() > kMostCombinations) {
      section.fail(axis, fmt::format("takes the grid past {} runs", kMostCombinations));
      continue;
    }
    std::vector<std::vector<std::string>> product;
    for (const std::vector<std::string>& combination : grid.combinations) {
      for (const std::string& value : values) {
        product.emplace_back(combination).push_back(fmt::format("{}={}", key, value));
      }
    }
    grid.combinations = std::move(product);
  }
  return grid;
}

}  // namespace

std::vector<SweepGrid> read_sweep_grids(const Section& root) {
  if (root.has_section("sweep")) return {read_grid(root.section("sweep"))};
  std::vector<SweepGrid> grids;
  for (const Section& section : root.sections("sweep")) grids.push_back(read_grid(section));
  return grids;
}

}  // namespace shflbw
