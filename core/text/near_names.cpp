#include <algorithm>
#include <cctype>
#include <numeric>
#include <utility>

#include <shflbw/core/text/format.h>
#include <shflbw/core/text/near_names.h>

namespace shflbw {
namespace {

std::string folded_name(std::string_view name) {
  std::string folded;
  for (const unsigned char letter : name) {
    if (letter != '-' && letter != '_') folded += static_cast<char>(std::tolower(letter));
  }
  return folded;
}

/// Insertions, deletions, substitutions and swaps of neighbours.
size_t edit_distance(std::string_view a, std::string_view b) {
  std::vector<size_t> older(b.size() + 1);
  std::vector<size_t> last(b.size() + 1);
  std::vector<size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), size_t{0});
  for (size_t i = 1; i <= a.size(); ++i) {
    std::swap(older, last);
    std::swap(last, row);
    row[0] = i;
    for (size_t j = 1; j <= b.size(); ++j) {
      row[j] = std::min({last[j] + 1, row[j - 1] + 1, last[j - 1] + (a[i - 1] != b[j - 1])});
      if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1]) {
        row[j] = std::min(row[j], older[j - 2] + 1);
      }
    }
  }
  return row.back();
}

}  // namespace

bool same_name(std::string_view a, std::string_view b) {
  return folded_name(a) == folded_name(b);
}

std::vector<std::string> near_names(std::string_view name, const std::vector<std::string>& known,
                                    size_t limit) {
  constexpr size_t kLongestName = 256;
  const std::string wanted = folded_name(name.substr(0, kLongestName));
  const size_t tolerance = std::max<size_t>(1, wanted.size() / 3);
  std::vector<std::pair<size_t, std::string>> ranked;
  for (const std::string& candidate : known) {
    const std::string folded = folded_name(std::string_view(candidate).substr(0, kLongestName));
    const size_t distance = edit_distance(wanted, folded);
    const bool shortened = wanted.size() >= 3 && folded.find(wanted) != std::string::npos;
    if (distance <= tolerance || shortened) ranked.emplace_back(distance, candidate);
  }
  std::ranges::stable_sort(ranked, {}, &std::pair<size_t, std::string>::first);
  std::vector<std::string> names;
  for (size_t i = 0; i < std::min(limit, ranked.size()); ++i) names.push_back(ranked[i].second);
  return names;
}

std::string did_you_mean(std::string_view name, const std::vector<std::string>& known) {
  const std::vector<std::string> names = near_names(name, known);
  return names.empty() ? "" : "; did you mean " + one_of(names) + "?";
}

std::string one_of(const std::vector<std::string>& names) {
  std::string text;
  for (size_t i = 0; i < names.size(); ++i) {
    if (i > 0) text += i + 1 == names.size() ? " or " : ", ";
    text += "'" + names[i] + "'";
  }
  return text;
}

std::string some_of(const std::vector<std::string>& names, size_t shown) {
  std::string text;
  for (size_t i = 0; i < std::min(names.size(), shown); ++i) {
    text += (i == 0 ? "'" : ", '") + printable_text(names[i]) + "'";
  }
  if (names.size() > shown) text += " and " + std::to_string(names.size() - shown) + " more";
  return text;
}

}  // namespace shflbw
