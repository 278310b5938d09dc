#include <shflbw/core/check.h>
#include <shflbw/core/text/format.h>
#include <shflbw/core/text/near_names.h>
#include <shflbw/data/images/labels.h>
#include <shflbw/tasks/import/hub_resnet.h>

namespace shflbw {

void HubResNet::read_class_names(const JsonValue& names) {
  class_names.clear();
  if (names.is_list()) {
    for (const JsonValue& name : names.items())
      class_names.emplace(std::ssize(class_names), name.text());
    return;
  }
  for (const auto& [key, name] : names.members()) {
    const std::vector<int64_t> label = class_numbers({key});
    if (label.empty())
      fail_input("the class names must be listed by label, not by '{}'", printable_text(key));
    class_names[label.front()] = name.text();
  }
}

void HubResNet::read_problem_type(FolderSettings& config, int64_t classes) {
  const std::string problem = config.text("problem_type", "single_label_classification");
  if (problem == "regression") {
    outputs = ClassOutputs::kRaw;
  } else if (problem == "multi_label_classification" || classes == 1) {
    outputs = ClassOutputs::kSigmoid;
  } else if (problem != "single_label_classification") {
    config.cannot_follow("problem_type");
  }
}

void HubResNet::note_unfollowed(const FolderSettings& settings, std::string_view file) {
  const std::vector<std::string> keys = settings.unfollowed();
  if (keys.empty()) return;
  notes.push_back(
      fmt::format("shflbw cannot follow {} in {}, so scores may differ from those in PyTorch",
                  some_of(keys, keys.size()), file));
}

Json problem_type_of(ClassOutputs outputs) {
  if (outputs == ClassOutputs::kSoftmax) return {};
  return outputs == ClassOutputs::kRaw ? "regression" : "multi_label_classification";
}

int64_t side_before_crop(int64_t side, double crop_share) {
  constexpr double kLeastShare = 0.1;
  if (crop_share < kLeastShare || crop_share > 1)
    fail_input("crop_pct is {}, but must be from {} to 1", crop_share, kLeastShare);
  return static_cast<int64_t>(static_cast<double>(side) / crop_share);
}

}  // namespace shflbw
