#include <algorithm>
#include <ostream>

#include <shflbw/core/check.h>
#include <shflbw/core/text/format.h>
#include <shflbw/core/text/near_names.h>
#include <shflbw/data/images/labels.h>
#include <shflbw/tasks/image/image_classes.h>

namespace shflbw {
namespace {

using ClassNames = std::vector<std::string>;

/// The names for a trained classifier's outputs, given those that it has and those of `file`.
ClassNames renamed_classes(const ClassNames& own, const ClassNames& listed, const std::string& file,
                           std::ostream& log) {
  if (own.empty() || own == listed) return listed;
  ClassNames own_sorted = own;
  ClassNames listed_sorted = listed;
  std::ranges::sort(own_sorted);
  std::ranges::sort(listed_sorted);
  if (own_sorted == listed_sorted) {
    log << fmt::format(
        "warning: {} has the model's classes in another order; they are matched by name, and keep "
        "the model's order\n",
        file);
    return own;
  }
  for (size_t label = 0; label < listed.size(); ++label) {
    if (listed[label] == own[label] || !std::ranges::binary_search(own_sorted, listed[label]))
      continue;
    fail_input(
        "{} gives '{}' the label {}, but the initial weights give it {}; list the classes in their "
        "order, which starts {}",
        file, listed[label], label, std::ranges::find(own, listed[label]) - own.begin(),
        some_of(own));
  }
  const auto [before, after] = std::ranges::mismatch(own, listed);
  log << fmt::format("warning: {} renames the model's classes by position, as '{}' to '{}'\n", file,
                     printable_text(*before), printable_text(*after));
  return listed;
}

/// The data's names for a trained classifier that has none. Folders that are numbers name nothing:
/// they are matched to the labels when the data is opened.
ClassNames names_by_position(const ImageSet& set, std::ostream& log) {
  if (!class_numbers(set.class_names).empty()) return {};
  log << fmt::format(
      "warning: the initial weights do not name their classes, so they are taken to be those of {} "
      "in the order {}; if they are not, list them in data.class_names\n",
      set.origin.string(), some_of(set.class_names));
  return set.class_names;
}

bool has_classes_of(const ClassNames& names, const ImageSet* set) {
  if (names.empty() || set == nullptr || set->class_names.empty()) return true;
  try {
    ImageSet classes_only{set->origin, {}, set->class_names};
    std::ostream silent(nullptr);
    relabel(classes_only, names, std::ssize(names), silent);
    return true;
  } catch (const InputError&) {
    return false;
  }
}

}  // namespace

SettledClasses settle_classes(const ImageRunConfig& config,
                              const std::optional<ImageModelConfig>& initial,
                              const std::function<const ImageSet*()>& training_set,
                              std::ostream& log) {
  const std::string file = config.data.class_names_file.string();
  SettledClasses classes;
  if (!file.empty()) classes.names = read_class_names(file);
  const int64_t listed = std::ssize(classes.names);
  if (config.classes && listed > 0 && listed != *config.classes) {
    fail_input("model.classes is {}, but {} names {} classes", *config.classes, file, listed);
  }

  const int64_t outputs = initial ? initial->network.classes : 0;
  const bool keeps_classifier =
      outputs > 0 && config.classes.value_or(outputs) == outputs &&
      (!config.classes || listed > 0 || has_classes_of(initial->class_names, training_set()));
  classes.needs_new_classifier = initial && !keeps_classifier;
  if (keeps_classifier) {
    if (listed > 0 && listed != outputs) {
      fail_input(
          "{0} names {1} classes, but the initial weights have {2}; name all of theirs, or set "
          "'model.classes: {1}' in a run to train a new classifier",
          file, listed, outputs);
    }
    classes.names = listed > 0 ? renamed_classes(initial->class_names, classes.names, file, log)
                               : initial->class_names;
  }
  classes.count = std::ssize(classes.names);
  if (classes.count > 0) return classes;

  const ImageSet* set = training_set();
  const int64_t found = set != nullptr ? set->class_count() : config.usual_classes();
  classes.count = keeps_classifier ? outputs : config.classes.value_or(found);
  if (set != nullptr && found == classes.count) {
    classes.names = keeps_classifier ? names_by_position(*set, log) : set->class_names;
  }
  if (classes.needs_new_classifier && set != nullptr && !set->class_names.empty() &&
      found != classes.count) {
    fail_input("model.classes is {0}, but {1} has {2} classes; set 'model.classes: {2}'",
               classes.count, set->origin.string(), found);
  }
  return classes;
}

}  // namespace shflbw
