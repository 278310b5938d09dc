#include <algorithm>
#include <array>
#include <map>
#include <set>

#include <shflbw/core/check.h>
#include <shflbw/core/io/torch_tensor.h>
#include <shflbw/core/io/torch_weights.h>
#include <shflbw/core/io/weight_parts.h>
#include <shflbw/core/text/near_names.h>

namespace shflbw {
namespace {

constexpr size_t kMaxDictDepth = 16;
constexpr size_t kMaxTorchTensors = 100'000;

/// Where training scripts keep the weights, the likeliest first.
constexpr std::array<std::string_view, 7> kWeightKeys = {
    "state_dict", "model", "model_state_dict", "model_state", "module", "net", "weights"};

std::string dotted_path(const std::vector<std::string_view>& keys) {
  std::string joined;
  for (const std::string_view key : keys) joined.append(joined.empty() ? "" : ".").append(key);
  return joined;
}

bool is_tensor_list(const PickleValue& value) {
  return value.kind == PickleValue::Kind::kList && value.items.size() > 1 &&
         TorchView::is_tensor(*value.items.front());
}

/// Collects the tensors under text keys, in the file's order. That leaves out an optimizer's
/// state, which has numbers for keys.
class TensorFinder {
 public:
  explicit TensorFinder(const PickleValue& root) { visit(root); }

  std::vector<PickledTensor> found;
  /// The paths of lists of tensors, in which some averagers keep their copy of the weights.
  std::vector<std::string> lists;

 private:
  void visit(const PickleValue& value) {  // NOLINT(misc-no-recursion): kMaxDictDepth bounds it
    if (TorchView::is_tensor(value)) found.push_back({path_, &value});
    if (found.size() > kMaxTorchTensors) {
      fail_input("the file holds more than the limit of {} tensors", kMaxTorchTensors);
    }
    if (is_tensor_list(value) && visited_.insert(&value).second) {
      lists.push_back(dotted_path(path_));
    }
    if (value.kind != PickleValue::Kind::kDict || !visited_.insert(&value).second) return;
    if (path_.size() == kMaxDictDepth) {
      fail_input("dictionaries are nested deeper than the limit of {} levels", kMaxDictDepth);
    }
    for (size_t at = 0; at < value.items.size(); at += 2) {
      if (value.items[at]->kind != PickleValue::Kind::kText) continue;
      path_.push_back(value.items[at]->text);
      visit(*value.items[at + 1]);
      path_.pop_back();
    }
  }

  std::vector<std::string_view> path_;
  std::set<const PickleValue*> visited_;
};

/// The key of the inner dictionary that holds the weights: a usual one, or else the only one. A
/// few tensors beside it, such as the last loss, do not count.
std::optional<std::string_view> weights_key(const std::vector<PickledTensor>& tensors) {
  std::set<std::string_view> keys;
  size_t nested = 0;
  for (const PickledTensor& tensor : tensors) {
    if (tensor.path.size() < 2) continue;
    keys.insert(tensor.path.front());
    ++nested;
  }
  for (const std::string_view key : kWeightKeys) {
    if (keys.contains(key)) return key;
  }
  if (keys.size() == 1 && 2 * nested > tensors.size()) return *keys.begin();
  return std::nullopt;
}

/// The key of the inner dictionary that `part` starts with, which is then taken off `part`.
std::optional<std::string_view> asked_key(const std::vector<PickledTensor>& tensors,
                                          std::string& part) {
  for (const PickledTensor& tensor : tensors) {
    if (part.empty() || tensor.path.size() < 2) continue;
    const std::string key = std::string(tensor.path.front()) + '.';
    if (!(part + '.').starts_with(key)) continue;
    part.erase(0, key.size());
    return tensor.path.front();
  }
  return std::nullopt;
}

/// `passed_over` has the number of tensors in each dictionary that was not taken.
void note_other_dictionaries(const std::string& taken, size_t taken_count,
                             const std::map<std::string, size_t>& passed_over,
                             std::vector<std::string>& notes) {
  std::vector<std::string> rivals;
  std::vector<std::string> smaller;
  for (const auto& [path, count] : passed_over) {
    // An average of the parameters lacks the statistics, which are most of a ResNet's tensors.
    (3 * count >= taken_count ? rivals : smaller).push_back(path);
  }
  if (!rivals.empty()) notes.push_back(other_parts_note(taken, rivals));
  if (!smaller.empty()) {
    notes.push_back(fmt::format("took the weights under '{}', and left out the few under {}", taken,
                                some_of(smaller)));
  }
}

}  // namespace

std::string PickledTensor::name() const {
  return dotted_path(path);
}

std::vector<PickledTensor> find_weights(const PickleValue& root, std::string& part,
                                        std::vector<std::string>& notes) {
  TensorFinder finder(root);
  std::vector<PickledTensor> tensors = std::move(finder.found);
  if (tensors.empty() || tensors.front().path.empty()) {
    fail_input(
        "the file holds no dictionary of tensors. Python objects such as a whole model are "
        "never loaded; save the weights with torch.save(model.state_dict(), path)");
  }
  const bool chooses = part.empty();
  std::vector<std::string_view> taken;
  std::map<std::string, size_t> passed_over;
  while (true) {
    std::optional<std::string_view> key = asked_key(tensors, part);
    if (!key) key = weights_key(tensors);
    if (!key) break;
    const std::string above = taken.empty() ? "" : dotted_path(taken) + '.';
    std::erase_if(tensors, [&](const PickledTensor& tensor) {
      if (tensor.path.size() < 2) return true;
      if (tensor.path.front() == *key) return false;
      ++passed_over[above + std::string(tensor.path.front())];
      return true;
    });
    for (PickledTensor& tensor : tensors) tensor.path.erase(tensor.path.begin());
    taken.push_back(*key);
  }
  if (chooses) note_other_dictionaries(dotted_path(taken), tensors.size(), passed_over, notes);
  std::erase_if(finder.lists, [](const std::string& path) { return !names_an_average(path); });
  if (!finder.lists.empty()) {
    notes.push_back(fmt::format(
        "the averaged weights under {} have no names and are not used; to use them, copy them "
        "into the model before you save it",
        some_of(finder.lists)));
  }
  return tensors;
}

}  // namespace shflbw
