#include <algorithm>
#include <array>
#include <cctype>
#include <set>

#include <shflbw/core/check.h>
#include <shflbw/core/io/weight_parts.h>
#include <shflbw/core/text/near_names.h>

namespace shflbw {

bool names_an_average(std::string_view name) {
  constexpr auto kWords = std::to_array<std::string_view>(
      {".ema", ".swa", ".avg", ".averag", ".shadow", ".teacher", ".polyak", ".momentum"});
  std::string words = ".";
  for (const unsigned char letter : name) {
    words += std::isalpha(letter) ? static_cast<char>(std::tolower(letter)) : '.';
  }
  return std::ranges::any_of(
      kWords, [&](std::string_view word) { return words.find(word) != std::string::npos; });
}

std::string other_parts_note(const std::string& taken, const std::vector<std::string>& others) {
  const auto average = std::ranges::find_if(others, names_an_average);
  const bool has_average = average != others.end();
  return fmt::format(
      "took the weights {0}, and left out those under {1}{2}; to take those, give --part {3}, or "
      "'model.init_part: {3}' in a run",
      taken.empty() ? "that have no prefix" : "under '" + taken + "'", some_of(others),
      has_average ? ", which by name hold an average (EMA) and may score higher" : "",
      has_average ? *average : others.front());
}

void keep_part(WeightFile& file, const std::string& part) {
  if (is_model_file(file)) fail_input("a model has no parts, so none can be '{}'", part);
  const std::string prefix = part.ends_with('.') ? part : part + '.';
  const auto is_outside = [&](const auto& entry) { return !entry.first.starts_with(prefix); };
  std::erase_if(file.aliases, is_outside);
  std::erase_if(file.aliases, [&](const auto& tie) {
    const bool loses_tensor = !tie.second.starts_with(prefix);
    if (loses_tensor) file.tensors[tie.first] = file.tensors.at(tie.second);
    return loses_tensor;
  });
  if (std::ranges::all_of(file.tensors, is_outside)) {
    std::set<std::string> starts;
    for (const auto& [name, tensor] : file.tensors) starts.insert(name.substr(0, name.find('.')));
    fail_input(
        "there is no part '{}'; the tensors' names start with {}. Without a part, a warning "
        "lists any others",
        part, some_of({starts.begin(), starts.end()}));
  }
  std::erase_if(file.tensors, is_outside);
  std::erase_if(file.masks, is_outside);
}

}  // namespace shflbw
