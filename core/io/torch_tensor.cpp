#include <algorithm>
#include <map>

#include <shflbw/core/check.h>
#include <shflbw/core/io/torch_tensor.h>

namespace shflbw {
namespace {

using PickleKind = PickleValue::Kind;

constexpr int kMaxTensorWrappers = 4;

bool is_count(const PickleValue* value) {
  return value->kind == PickleKind::kInteger && value->integer >= 0;
}

Shape counts_of(const PickleValue& list, std::string_view name) {
  if (list.kind != PickleKind::kList || !std::ranges::all_of(list.items, is_count)) {
    fail_input("tensor '{}' has a malformed shape or stride", name);
  }
  Shape counts;
  for (const PickleValue* item : list.items) counts.push_back(item->integer);
  return counts;
}

/// Whether all of a view that is not empty lies within the first `elements` of its storage.
bool fits_storage(const TorchView& view, int64_t elements) {
  int64_t last = 0;
  bool overflow = __builtin_add_overflow(view.storage.offset, view.offset, &last);
  for (size_t axis = 0; axis < view.shape.size(); ++axis) {
    int64_t reach = 0;
    overflow |= __builtin_mul_overflow(view.shape[axis] - 1, view.strides[axis], &reach);
    overflow |= __builtin_add_overflow(last, reach, &last);
  }
  return !overflow && last < elements;
}

/// Null unless `value` has so many items, and likewise further down.
const PickleValue* item_at(const PickleValue* value, std::initializer_list<size_t> path) {
  for (const size_t index : path) {
    if (value == nullptr || index >= value->items.size()) return nullptr;
    value = value->items[index];
  }
  return value;
}

/// The state of an array is (version, shape, dtype, whether columns come first, bytes).
TorchView view_of_array(const PickleValue* array, std::string_view name) {
  static const std::map<std::string_view, std::string_view> storages = {
      {"f2", "HalfStorage"}, {"f4", "FloatStorage"}, {"f8", "DoubleStorage"},
      {"i1", "CharStorage"}, {"i2", "ShortStorage"}, {"i4", "IntStorage"},
      {"i8", "LongStorage"}, {"u1", "ByteStorage"},  {"b1", "BoolStorage"}};
  const PickleValue* state = item_at(array, {2});
  const PickleValue* type = item_at(state, {2, 1, 0});
  const PickleValue* values = item_at(state, {4});
  if (type == nullptr || values == nullptr || !storages.contains(type->text)) {
    fail_input("tensor '{}' was saved from a device in a form that cannot be read; save its .cpu()",
               name);
  }
  TorchView view{{"", storages.at(type->text)}, 0, counts_of(*state->items[1], name), {}, values};
  checked_element_count(name, view.shape);
  const size_t rank = view.shape.size();
  view.strides.resize(rank);
  int64_t stride = 1;
  for (size_t i = 0; i < rank; ++i) {
    const size_t axis = state->items[3]->integer != 0 ? i : rank - 1 - i;
    view.strides[axis] = stride;
    stride *= view.shape[axis];
  }
  return view;
}

}  // namespace

std::optional<TorchStorage> TorchStorage::from(const PickleValue& value) {
  if (value.kind != PickleKind::kPersistent) return std::nullopt;
  // ("storage", type, key, device, size), and in the older form None or (key, offset, size).
  const auto& id = value.items[0]->items;
  if (id.size() < 5 || id[0]->text != "storage") return std::nullopt;
  TorchStorage storage{id[2]->text, id[1]->text};
  if (id.size() > 5 && id[5]->items.size() == 3) {
    if (!is_count(id[5]->items[1])) return std::nullopt;
    storage.offset = id[5]->items[1]->integer;
  }
  return storage;
}

const StoredType& TorchStorage::type() const {
  const auto found = std::ranges::find(stored_types(), type_name, &StoredType::torch_storage);
  if (found == stored_types().end()) {
    fail_input("tensors of {} are not supported; save them as float32, float16 or bfloat16",
               type_name);
  }
  return *found;
}

bool TorchView::is_tensor(const PickleValue& value) {
  if (value.kind != PickleKind::kCall || value.items[0]->kind != PickleKind::kGlobal) return false;
  const PickleValue& function = *value.items[0];
  return function.text.starts_with("_rebuild_") && function.items[0]->text.starts_with("torch.");
}

TorchView TorchView::from(const PickleValue& value, std::string_view name) {
  const PickleValue* function = value.items[0];
  const PickleValue* call_arguments = value.items[1];
  for (int wrappers = 0; wrappers < kMaxTensorWrappers; ++wrappers) {
    const auto& arguments = call_arguments->items;
    const bool wraps = function->text.starts_with("_rebuild_parameter") ||
                       function->text == "_rebuild_device_tensor_from_cpu_tensor";
    if (wraps && !arguments.empty() && is_tensor(*arguments[0])) {
      function = arguments[0]->items[0];
      call_arguments = arguments[0]->items[1];
    } else if (function->text.starts_with("_rebuild_from_type") && arguments.size() > 2) {
      function = arguments[0];
      call_arguments = arguments[2];
    }
  }
  if (function->text == "_rebuild_device_tensor_from_numpy" ||
      function->text == "_rebuild_xla_tensor") {
    return view_of_array(item_at(call_arguments, {0}), name);
  }
  const bool names_type = function->text == "_rebuild_tensor_v3";
  if (function->text != "_rebuild_tensor" && function->text != "_rebuild_tensor_v2" &&
      !names_type) {
    fail_input(
        "tensor '{}' is of an unsupported kind ({}); save it as a plain float32, float16 or "
        "bfloat16 tensor",
        name, function->text);
  }
  const auto& arguments = call_arguments->items;
  const auto storage = arguments.size() < 4 ? std::nullopt : TorchStorage::from(*arguments[0]);
  if (!storage || !is_count(arguments[1])) fail_input("tensor '{}' is malformed", name);
  TorchView view{*storage, arguments[1]->integer, counts_of(*arguments[2], name),
                 counts_of(*arguments[3], name)};
  if (const PickleValue* type = item_at(call_arguments, {6}); names_type && type != nullptr)
    view.storage.type_name = type->text;
  checked_element_count(name, view.shape);
  if (view.strides.size() != view.shape.size()) fail_input("tensor '{}' is malformed", name);
  return view;
}

std::string TorchView::array_bytes() const {
  // Protocol 2 has no bytes, so they are text whose characters are Latin-1, stored in UTF-8.
  const PickleValue* text = array->kind == PickleKind::kCall ? item_at(array, {1, 0}) : nullptr;
  if (text == nullptr) return std::string(array->text);
  std::string bytes;
  for (const char byte : text->text) {
    const bool continues = (byte & 0xC0) == 0x80 && !bytes.empty();
    if (continues) {
      bytes.back() = static_cast<char>((static_cast<uint8_t>(bytes.back()) << 6) | (byte & 0x3F));
    } else {
      bytes.push_back(byte);
    }
  }
  return bytes;
}

Tensor TorchView::gather(std::string_view storage_bytes, std::string_view name,
                         MemoryBudget& budget) const {
  const StoredType& type = storage.type();
  const int64_t count = element_count(shape);
  if (count > 0 && !fits_storage(*this, std::ssize(storage_bytes) / type.bytes)) {
    fail_input("tensor '{}' reaches past the end of its storage", name);
  }
  budget.spend(name, count * size_of(type.dtype));
  Tensor tensor = Tensor::empty(shape, Device::kCpu, type.dtype);

  // The innermost axes that are contiguous are copied as one run.
  int64_t run = 1;
  size_t outer_axes = shape.size();
  while (outer_axes > 0 && (shape[outer_axes - 1] == 1 || strides[outer_axes - 1] == run)) {
    run *= shape[--outer_axes];
  }
  for (int64_t first = 0; first < count; first += run) {
    int64_t source = storage.offset + offset;
    int64_t index = first / run;
    for (size_t axis = outer_axes; axis-- > 0; index /= shape[axis]) {
      source += index % shape[axis] * strides[axis];
    }
    type.decode(storage_bytes.data() + source * type.bytes,
                static_cast<char*>(tensor.raw()) + first * size_of(type.dtype), run);
  }
  return tensor;
}

}  // namespace shflbw
