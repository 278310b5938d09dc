#include <algorithm>

#include <shflbw/core/check.h>
#include <shflbw/prune/saved_state.h>

namespace shflbw::prune {
namespace {

constexpr const char* kRowsSuffix = ".row_order";
constexpr const char* kKeepSuffix = ".keep";

[[noreturn]] void fail_state(const std::string& key) {
  fail_input("the checkpoint's pruning state '{}' is missing or does not fit this stage", key);
}

}  // namespace

Tensor read_tensor(const TensorMap& state, const std::string& key, const Shape& shape,
                   DType dtype) {
  const auto found = state.find(key);
  if (found == state.end() || found->second.shape() != shape || found->second.dtype() != dtype) {
    fail_state(key);
  }
  return found->second.to(Device::kCpu).clone();
}

void save_count(TensorMap& state, const std::string& key, int64_t count) {
  state[key] = Tensor::from(std::vector<int64_t>{count});
}

int64_t read_count(const TensorMap& state, const std::string& key) {
  const int64_t count = *read_tensor(state, key, {1}, DType::kI64).data<int64_t>();
  if (count < 0) fail_state(key);
  return count;
}

Mask blank_mask(const PlannedLayer& layer) {
  const int64_t rows = layer.shape.front();
  Mask mask{layer.spec.pattern, rows, element_count(layer.shape) / rows, layer.spec.group_rows()};
  mask.row_order = natural_row_order(rows, mask.vector);
  mask.keep.resize(mask.groups() * mask.columns);
  return mask;
}

void save_mask(TensorMap& state, const std::string& key, const Mask& mask) {
  state[key + kRowsSuffix] = Tensor::from(mask.row_order);
  state[key + kKeepSuffix] = Tensor::from(mask.keep);
}

bool has_mask(const TensorMap& state, const std::string& key) {
  return state.contains(key + kRowsSuffix);
}

Mask read_mask(const TensorMap& state, const std::string& key, const PlannedLayer& layer) {
  Mask mask = blank_mask(layer);
  mask.row_order = read_tensor(state, key + kRowsSuffix, {mask.groups() * mask.vector}, DType::kI32)
                       .to_vector<int32_t>();
  mask.keep = read_tensor(state, key + kKeepSuffix, {mask.groups() * mask.columns}, DType::kU8)
                  .to_vector<uint8_t>();
  std::vector<int32_t> sorted = mask.row_order;
  std::sort(sorted.begin(), sorted.begin() + mask.rows);
  if (sorted != natural_row_order(mask.rows, mask.vector)) fail_state(key + kRowsSuffix);
  return mask;
}

}  // namespace shflbw::prune
