#include <algorithm>
#include <set>

#include <shflbw/core/check.h>
#include <shflbw/core/io/json.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/core/io/origin.h>
#include <shflbw/core/io/stored_tensor.h>

namespace shflbw {
namespace {

constexpr const char* kOriginTensorsKey = "origin.tensors";
constexpr const char* kOriginUnusedKey = "origin.unused";

OriginTensor parse_origin_tensor(const std::string& name, const JsonValue& entry) {
  OriginTensor tensor{name, entry["shape"].integers()};
  for (const JsonValue& part : entry["parts"].items()) tensor.parts.push_back(part.text());
  tensor.part_shape = entry.has("part_shape") ? entry["part_shape"].integers() : tensor.shape;
  const int64_t part_size = checked_element_count(name, tensor.part_shape);
  const std::set<std::string> distinct(tensor.parts.begin(), tensor.parts.end());
  if (distinct.empty() || distinct.size() != tensor.parts.size() ||
      part_size * std::ssize(tensor.parts) != checked_element_count(name, tensor.shape)) {
    fail_input("the record of the imported tensor '{}' is damaged: its parts do not fill it", name);
  }
  return tensor;
}

const Tensor& recorded_tensor(const TensorMap& tensors, const std::string& name,
                              const Shape& shape) {
  const auto found = tensors.find(name);
  if (found == tensors.end() || found->second.shape() != shape) {
    fail_input("the record of imported names needs a tensor '{}' of shape {}, which is missing",
               name, to_string(shape));
  }
  return found->second;
}

Tensor stack_parts(const TensorMap& ours, const OriginTensor& entry) {
  const Tensor& first = recorded_tensor(ours, entry.parts.front(), entry.part_shape);
  if (entry.parts.size() == 1) return first.reshape(entry.shape);
  Tensor stacked = Tensor::empty(entry.shape, Device::kCpu, first.dtype());
  const Tensor rows = stacked.reshape({std::ssize(entry.parts), first.size()});
  for (int64_t index = 0; const std::string& name : entry.parts) {
    const Tensor& part = recorded_tensor(ours, name, entry.part_shape);
    rows.slice(index, index + 1).copy_from(part.cast(first.dtype()).reshape({1, first.size()}));
    ++index;
  }
  return stacked;
}

}  // namespace

std::optional<Origin> origin_of(const WeightFile& file) {
  const auto record = file.metadata.find(kOriginTensorsKey);
  if (record == file.metadata.end()) return std::nullopt;
  Origin origin;
  for (const auto& [name, entry] : JsonValue::parse(record->second, record->first).members()) {
    origin.tensors.push_back(parse_origin_tensor(name, entry));
  }
  if (const auto unused = file.assets.find(kOriginUnusedKey); unused != file.assets.end()) {
    origin.unused = parse_safetensors(unused->second).tensors;
  }
  return origin;
}

void set_origin(WeightFile& file, const Origin& origin) {
  std::map<std::string, Json> entries;
  for (const OriginTensor& tensor : origin.tensors) {
    std::map<std::string, Json> entry = {{"shape", Json::shape(tensor.shape)},
                                         {"parts", tensor.parts}};
    if (tensor.part_shape != tensor.shape) entry["part_shape"] = Json::shape(tensor.part_shape);
    entries[tensor.name] = Json::sorted_object(entry);
  }
  file.metadata[kOriginTensorsKey] = Json::sorted_object(entries).compact();
  file.assets.erase(kOriginUnusedKey);
  if (!origin.unused.empty())
    file.assets[kOriginUnusedKey] = serialize_safetensors({origin.unused});
}

TensorMap to_origin_names(const TensorMap& ours, const Origin& origin) {
  TensorMap theirs = origin.unused;
  TensorMap unmentioned = ours;
  for (const OriginTensor& entry : origin.tensors) {
    theirs[entry.name] = stack_parts(ours, entry);
    for (const std::string& part : entry.parts) unmentioned.erase(part);
  }
  theirs.merge(unmentioned);
  return theirs;
}

TensorMap from_origin_names(const TensorMap& theirs, const Origin& origin) {
  TensorMap ours;
  TensorMap unmentioned = theirs;
  for (const auto& [name, tensor] : origin.unused) unmentioned.erase(name);
  for (const OriginTensor& entry : origin.tensors) {
    const Tensor rows = recorded_tensor(theirs, entry.name, entry.shape)
                            .reshape({std::ssize(entry.parts), element_count(entry.part_shape)});
    for (int64_t index = 0; const std::string& part : entry.parts) {
      const Tensor view = rows.slice(index, index + 1).reshape(entry.part_shape);
      ours[part] = index++ == 0 ? view : view.clone();  // later slices would be misaligned
    }
    unmentioned.erase(entry.name);
  }
  ours.merge(unmentioned);
  return ours;
}

void copy_origin(const WeightFile& from, WeightFile& to) {
  for (const auto member : {&WeightFile::metadata, &WeightFile::assets}) {
    for (const auto& [key, value] : from.*member) {
      if (key.starts_with(kOriginPrefix)) (to.*member)[key] = value;
    }
  }
}

}  // namespace shflbw
