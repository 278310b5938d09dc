// Files of class names.

#include <algorithm>
#include <map>
#include <set>
#include <sstream>

#include <nlohmann/json.hpp>

#include <shflbw/core/check.h>
#include <shflbw/core/io/diagnosis.h>
#include <shflbw/core/text/format.h>
#include <shflbw/data/images/labels.h>
#include <shflbw/data/text/line_reader.h>
#include <shflbw/data/text/odd_characters.h>

namespace shflbw {
namespace {

using NamesJson = nlohmann::json;

std::vector<std::string> names_on_lines(const std::string& text, const std::string& file) {
  std::vector<std::string> names;
  std::istringstream lines(text);
  for (std::string line; std::getline(lines, line);) names.emplace_back(trim_invisible(line));
  while (!names.empty() && names.back().empty()) names.pop_back();
  if (const auto blank = std::ranges::find(names, ""); blank != names.end() || names.empty()) {
    fail_input("{}:{}: expected a class name; line 1 names label 0, and so on", file,
               blank - names.begin() + 1);
  }
  if (names.size() == 1 && names.front().find_first_of(" \t,;|") != std::string::npos) {
    fail_input("{} has one line, and so names only one class; put each name on a line of its own",
               file);
  }
  return names;
}

// A list of text may start with a name such as "[background]".
bool starts_as_json(std::string_view text) {
  text = trim_invisible(text);
  if (text.starts_with('{')) return true;
  return text.starts_with('[') && trim_invisible(text.substr(1)).find_first_of("\"'[{") == 0;
}

// The library would keep the last of two equal keys in silence.
NamesJson parse_names_json(const std::string& text, const std::string& file) {
  std::vector<std::set<std::string>> open_objects;
  const auto check_keys = [&](int /*depth*/, NamesJson::parse_event_t event, NamesJson& value) {
    if (event == NamesJson::parse_event_t::object_start) open_objects.emplace_back();
    if (event == NamesJson::parse_event_t::object_end) open_objects.pop_back();
    if (event == NamesJson::parse_event_t::key &&
        !open_objects.back().insert(value.get<std::string>()).second) {
      fail_input("{}: the key '{}' is given twice; give the names as a list, in the labels' order",
                 file, printable_text(value.get<std::string>()));
    }
    return true;
  };
  try {
    return NamesJson::parse(text, check_keys);
  } catch (const NamesJson::parse_error& error) {
    const std::string_view read = std::string_view(text).substr(0, error.byte - 1);
    const size_t line_start = read.rfind('\n') + 1;
    fail_input(
        "{}:{}: not valid JSON{}; keys and names go in double quotes, with commas only "
        "between them",
        file, std::ranges::count(read, '\n') + 1,
        note_on_odd_character(text.substr(line_start, read.size() - line_start + 3)));
  } catch (const NamesJson::out_of_range&) {
    fail_input("{} holds a number that is out of range", file);
  }
}

// Keras gives each class as ["n01440764", "tench"], which becomes "n01440764 tench".
std::string name_in_json(const NamesJson& value, int64_t label) {
  std::string name;
  if (value.is_string()) {
    name = value.get<std::string>();
  } else if (value.is_number_integer()) {
    name = value.dump();
  } else if (value.is_array() && value.size() == 2 && value[0].is_string() &&
             value[1].is_string()) {
    name = value[0].get<std::string>() + ' ' + value[1].get<std::string>();
  }
  name = std::string(trim_invisible(name));
  if (name.empty()) fail_input("label {} has no name; expected text such as \"cat\"", label);
  return name;
}

// From 3 or "3"; -1 for anything else.
int64_t label_in_json(const NamesJson& value) {
  if (!value.is_string() && !value.is_number()) return -1;
  const std::vector<int64_t> numbers =
      class_numbers({value.is_string() ? value.get<std::string>() : value.dump()});
  return numbers.empty() ? -1 : numbers.front();
}

std::vector<std::string> names_in_object(const NamesJson& object) {
  // In {"0": 0, "1": 1, "10": 2}, which is torchvision's class_to_idx, the keys are the names.
  const bool keys_are_names = object.front().is_number() || label_in_json(object.begin().key()) < 0;
  std::map<int64_t, std::string> names;
  for (const auto& [key, value] : object.items()) {
    const int64_t label = keys_are_names ? label_in_json(value) : label_in_json(key);
    if (label < 0) {
      fail_input(
          "'{}' has no label; expected a list of names, {{\"0\": \"cat\"}}, {{\"cat\": 0}} "
          "or a config with id2label",
          printable_text(key));
    }
    const std::string name = keys_are_names ? name_in_json(key, label) : name_in_json(value, label);
    if (!names.emplace(label, name).second) fail_input("label {} is given twice", label);
  }
  std::vector<std::string> ordered;
  for (auto& [label, name] : names) {
    if (label != std::ssize(ordered)) {
      fail_input(
          "label {} has no name; number the classes from 0 without gaps, in the order of "
          "the model's outputs",
          ordered.size());
    }
    ordered.push_back(std::move(name));
  }
  return ordered;
}

// The part of a model's config that has the names, or else the whole.
const NamesJson& table_of_names(const NamesJson& document) {
  for (const char* key : {"id2label", "label2id", "class_to_idx", "label_names", "class_names",
                          "classes", "labels", "names"}) {
    if (document.contains(key) && document.at(key).is_structured()) return document.at(key);
  }
  return document;
}

std::vector<std::string> names_in_json(const NamesJson& table) {
  if (!table.is_structured() || table.empty()) fail_input("the JSON holds no class names");
  if (table.is_object()) return names_in_object(table);
  std::vector<std::string> names;
  for (const NamesJson& item : table) names.push_back(name_in_json(item, std::ssize(names)));
  return names;
}

}  // namespace

std::vector<std::string> read_class_names(const std::filesystem::path& path) {
  std::string text;
  for (const std::string& line : read_lines(path)) text += line + '\n';
  // No name holds a CR, so one that is left ends a line, as on old Macs.
  std::ranges::replace(text, '\r', '\n');
  if (!text.empty()) naming_file(path, [&] { refuse_placeholder(text); });
  if (!starts_as_json(text) && path.extension() != ".json")
    return names_on_lines(text, path.string());
  const NamesJson document = parse_names_json(text, path.string());
  return naming_file(path, [&] { return names_in_json(table_of_names(document)); });
}

}  // namespace shflbw
