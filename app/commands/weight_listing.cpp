#include <algorithm>
#include <cstring>
#include <span>

#include <shflbw/app/commands/weight_listing.h>
#include <shflbw/core/check.h>

namespace shflbw {

double ListedTensor::sparsity() const {
  if (mask != nullptr) return mask->sparsity();
  if (!is_floating(tensor->dtype()) || tensor->size() == 0) return 0;
  const Tensor values = tensor->cast(DType::kF32);
  return static_cast<double>(std::ranges::count(std::span(values.data(), values.size()), 0.0F)) /
         static_cast<double>(values.size());
}

std::string ListedTensor::pattern() const {
  return mask == nullptr ? "dense" : std::string(to_string(mask->pattern));
}

std::string ListedTensor::pattern_and_vector() const {
  const bool has_vector = mask != nullptr && has_sparse_kernel(mask->pattern);
  return has_vector ? fmt::format("{} V={}", pattern(), mask->vector) : pattern();
}

Json ListedTensor::json() const {
  return Json::object({{"name", name},
                       {"aliases", aliases},
                       {"shape", tensor->shape()},
                       {"dtype", to_string(tensor->dtype())},
                       {"pattern", pattern()},
                       {"vector", mask == nullptr ? Json() : Json(mask->vector)},
                       {"sparsity", sparsity()}});
}

std::vector<ListedTensor> list_tensors(const WeightFile& file) {
  std::map<std::string, std::vector<std::string>> aliases;
  for (const auto& [alias, name] : file.aliases) aliases[name].push_back(alias);
  std::vector<ListedTensor> listed;
  for (const auto& [name, tensor] : file.tensors) {
    const auto mask = file.masks.find(name);
    listed.push_back(
        {name, aliases[name], &tensor, mask == file.masks.end() ? nullptr : &mask->second});
  }
  std::ranges::sort(listed, [](const ListedTensor& a, const ListedTensor& b) {
    return ::strverscmp(a.name.c_str(), b.name.c_str()) < 0;
  });
  return listed;
}

double masked_sparsity(const WeightFile& file) {
  int64_t kept = 0;
  int64_t total = 0;
  for (const auto& [name, mask] : file.masks) {
    kept += mask.kept_count();
    total += mask.rows * mask.columns;
  }
  return total == 0 ? 0 : 1 - static_cast<double>(kept) / static_cast<double>(total);
}

}  // namespace shflbw
