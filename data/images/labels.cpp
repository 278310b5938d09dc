#include <algorithm>
#include <map>
#include <ostream>
#include <set>

#include <shflbw/core/check.h>
#include <shflbw/core/text/format.h>
#include <shflbw/core/text/near_names.h>
#include <shflbw/data/images/labels.h>
#include <shflbw/data/text/odd_characters.h>

namespace shflbw {
namespace {

constexpr std::string_view kDecimalDigits = "0123456789";

bool is_class_number(const std::string& name) {
  constexpr size_t kMostDigits = 18;
  return !name.empty() && name.size() <= kMostDigits &&
         name.find_first_not_of(kDecimalDigits) == std::string::npos;
}

std::string without_leading_zeros(const std::string& name) {
  return is_class_number(name) ? std::to_string(std::stoll(name)) : name;
}

// Finds the labels that a class of the data may stand for.
class ClassIndex {
 public:
  explicit ClassIndex(const std::vector<std::string>& names) {
    for (int32_t label = 0; label < std::ssize(names); ++label) {
      const std::string name = with_plain_characters(names[label]);
      exact_[names[label]].push_back(label);
      plain_[name].push_back(label);
      const std::string identifier = name.substr(0, name.find_first_of(" \t"));
      if (identifier.find_first_of(kDecimalDigits) != std::string::npos)
        identifiers_[without_leading_zeros(identifier)].push_back(label);
    }
  }

  std::vector<int32_t> labels_of(const std::string& name) const {
    if (exact_.contains(name)) return exact_.at(name);
    // macOS may spell the accents of a folder's name differently from any text file.
    const std::string plain = with_plain_characters(name);
    if (plain_.contains(plain)) return plain_.at(plain);
    const auto found = identifiers_.find(without_leading_zeros(plain));
    return found == identifiers_.end() ? std::vector<int32_t>() : found->second;
  }

 private:
  using Labels = std::map<std::string, std::vector<int32_t>>;

  Labels exact_;
  Labels plain_;
  Labels identifiers_;
};

void relabel_by_name(ImageSet& set, const std::vector<std::string>& names) {
  const ClassIndex index(names);
  std::vector<int32_t> labels;
  std::vector<std::string> unknown;
  for (const std::string& name : set.class_names) {
    const std::vector<int32_t> found = index.labels_of(name);
    if (found.size() > 1) {
      fail_input(
          "{}: the class '{}' could be the model's label {} or {}, which have that name in common; "
          "give the model names that differ with --class-names or data.class_names, "
          "and call the folder by its own",
          set.origin.string(), printable_text(name), found[0], found[1]);
    }
    if (found.empty()) {
      unknown.push_back(name);
    } else {
      labels.push_back(found.front());
    }
  }
  if (!unknown.empty()) {
    fail_input(
        "{}: the model has no class {}{}; its classes are {}. If they are the same, rename the "
        "model's with --class-names or data.class_names",
        set.origin.string(), some_of(unknown), note_on_odd_character(unknown.front()),
        some_of(names));
  }
  for (ImageSet::Example& example : set.examples) example.label = labels[example.label];
}

// What transformers calls the classes of a model that was given no names.
bool are_placeholder_names(const std::vector<std::string>& names) {
  for (size_t label = 0; label < names.size(); ++label) {
    if (names[label] != fmt::format("LABEL_{}", label)) return false;
  }
  return true;
}

// Names under which the set's folders find a model's unnamed classes.
std::vector<std::string> names_from_folders(const ImageSet& set, int64_t classes,
                                            std::ostream& log) {
  const auto say = [&](const std::string& how) {
    log << fmt::format(
        "warning: the model's classes have no names, so the folders of {} are matched {}. If it "
        "was trained in another order, list the folders in that order in --class-names or "
        "data.class_names\n",
        printable_text(set.origin.string()), how);
  };
  const std::vector<int64_t> numbers = class_numbers(set.class_names);
  if (!numbers.empty()) {
    const auto [lowest, highest] = std::ranges::minmax(numbers);
    const int64_t first = highest == classes ? 1 : 0;
    if (lowest >= first && highest - first < classes) {
      const bool is_in_doubt = first == 0 && lowest > 0;
      say(fmt::format("by number, counting from {}: folder {} is label {}{}", first, lowest,
                      lowest - first, is_in_doubt ? ", though they may count from 1" : ""));
      std::vector<std::string> names(classes);
      for (int64_t label = 0; label < classes; ++label)
        names[label] = std::to_string(label + first);
      for (size_t i = 0; i < numbers.size(); ++i) names[numbers[i] - first] = set.class_names[i];
      return names;
    }
  }
  if (set.class_count() != classes) {
    fail_input(
        "{} has {} classes ({}) and the model has {} unnamed ones, so they cannot be matched; give "
        "the model a file of its class names with --class-names or data.class_names",
        set.origin.string(), set.class_count(), some_of(set.class_names), classes);
  }
  say("by sorted position: the labels from 0 on are " + some_of(set.class_names));
  return set.class_names;
}

}  // namespace

void relabel(ImageSet& set, const std::vector<std::string>& names, int64_t classes,
             std::ostream& log) {
  const bool set_has_names = !set.class_names.empty();
  const bool is_unnamed = names.empty() || (set_has_names && are_placeholder_names(names) &&
                                            !set.class_names[0].starts_with("LABEL_"));
  // CIFAR's files name their classes too, but their labels are numbers already.
  const bool has_folders = set_has_names && set.size() > 0 && !set.examples.front().image.pixels;
  if (is_unnamed && (has_folders || (set_has_names && set.class_count() != classes))) {
    const std::vector<std::string> own = names_from_folders(set, classes, log);
    relabel_by_name(set, own);
    set.class_names = own;
  } else if (!is_unnamed && set_has_names) {
    if (set.class_names != names) relabel_by_name(set, names);
    set.class_names = names;
  } else if (set.class_count() > classes) {
    fail_input("{} has the label {}, but the model has only {} classes", set.origin.string(),
               set.class_count() - 1, classes);
  } else if (!is_unnamed) {
    set.class_names = names;
  }
}

std::vector<int64_t> class_numbers(const std::vector<std::string>& names) {
  if (!std::ranges::all_of(names, is_class_number)) return {};
  std::vector<int64_t> numbers(names.size());
  std::ranges::transform(names, numbers.begin(),
                         [](const std::string& name) { return std::stoll(name); });
  if (std::set(numbers.begin(), numbers.end()).size() != numbers.size()) return {};
  return numbers;
}

}  // namespace shflbw
