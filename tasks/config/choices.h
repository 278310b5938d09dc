#pragma once

// One table of spellings serves a config key, a command-line option and what is printed.

#include <algorithm>
#include <map>
#include <string>
#include <vector>

#include <shflbw/tasks/config/config.h>

namespace shflbw {

template <class T>
Choices<T> to_choices(const std::map<std::string, T>& names) {
  return {names.begin(), names.end()};
}

/// For Option::choices.
template <class T>
std::vector<std::string> spellings_of(const Choices<T>& choices) {
  std::vector<std::string> names;
  names.reserve(choices.size());
  for (const auto& [name, value] : choices) names.push_back(name);
  return names;
}

/// The first spelling of `value`, which must have one.
template <class T>
std::string spelling_in(const Choices<T>& choices, T value) {
  return std::ranges::find(choices, value, &std::pair<std::string, T>::second)->first;
}

/// `name` must be one of the spellings.
template <class T>
T value_in(const Choices<T>& choices, const std::string& name) {
  return std::ranges::find(choices, name, &std::pair<std::string, T>::first)->second;
}

}  // namespace shflbw
