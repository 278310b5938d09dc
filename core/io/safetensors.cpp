#include <algorithm>
#include <functional>
#include <tuple>

#include <shflbw/core/check.h>
#include <shflbw/core/io/byte_reader.h>
#include <shflbw/core/io/diagnosis.h>
#include <shflbw/core/io/file.h>
#include <shflbw/core/io/json.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/core/io/safetensors.h>
#include <shflbw/core/io/stored_tensor.h>

namespace shflbw {
namespace {

/// The limit of the format's reference implementation.
constexpr uint64_t kMaxHeaderBytes = 100'000'000;
constexpr const char* kMetadataKey = "__metadata__";

struct HeaderEntry {
  std::string name;
  const StoredType* type;
  Shape shape;
  int64_t begin;
  int64_t end;
};

std::string_view take_header(ByteReader& reader) {
  const size_t file_bytes = reader.rest().size();
  if (file_bytes <= sizeof(uint64_t)) {
    fail_input("the file is cut short: it has only {} bytes; copy or download it again",
               file_bytes);
  }
  const auto header_bytes = reader.read<uint64_t>();
  if (!reader.rest().starts_with('{')) {
    fail_input("not a weight file: expected safetensors or a PyTorch checkpoint");
  }
  if (header_bytes > kMaxHeaderBytes) {
    fail_input("the header claims {} bytes; the limit is {}", header_bytes, kMaxHeaderBytes);
  }
  return reader.take(header_bytes);
}

HeaderEntry parse_header_entry(const std::string& name, const JsonValue& entry) {
  const std::string type_name = entry["dtype"].text();
  const auto type = std::ranges::find(stored_types(), type_name, &StoredType::safetensors_name);
  if (type == stored_types().end()) {
    fail_input("tensor '{}' has the unsupported type {}; save it as F32, F16 or BF16", name,
               type_name);
  }
  Shape shape = entry["shape"].integers();
  const int64_t bytes = checked_element_count(name, shape) * type->bytes;
  const std::vector<int64_t> range = entry["data_offsets"].integers();
  if (range.size() != 2 || range[0] < 0 || range[1] < range[0] || range[1] - range[0] != bytes) {
    fail_input("tensor '{}' is {} {}, which takes {} bytes, but its data_offsets are {}", name,
               type_name, to_string(shape), bytes, to_string(range));
  }
  return {name, &*type, std::move(shape), range[0], range[1]};
}

/// The tensors must tile the data exactly.
void check_coverage(std::vector<HeaderEntry>& entries, int64_t data_bytes) {
  std::ranges::sort(entries, {}, [](const HeaderEntry& e) { return std::tie(e.begin, e.end); });
  int64_t covered = 0;
  for (const HeaderEntry& entry : entries) {
    if (entry.begin != covered) {
      fail_input(
          "tensor '{}' starts at byte {} of the data, not at {}: tensors overlap or leave "
          "a gap",
          entry.name, entry.begin, covered);
    }
    covered = entry.end;
  }
  if (covered > data_bytes) {
    fail_input(
        "the file is cut short: it has {} of {} bytes of tensor data; copy or download it "
        "again",
        data_bytes, covered);
  }
  if (covered < data_bytes) {
    fail_input("the file is damaged: {} bytes follow the last tensor", data_bytes - covered);
  }
}

using TensorEntries = std::vector<const TensorMap::value_type*>;

/// Wider types first, so that every tensor is aligned in a mapped file.
TensorEntries in_storage_order(const TensorMap& tensors) {
  TensorEntries order;
  for (const auto& entry : tensors) order.push_back(&entry);
  std::ranges::stable_sort(order, std::greater<>(),
                           [](const auto* entry) { return size_of(entry->second.dtype()); });
  return order;
}

std::string header_text(const TensorEntries& order, const Metadata& metadata) {
  std::map<std::string, Json> members;
  int64_t offset = 0;
  for (const auto* entry : order) {
    const auto& [name, tensor] = *entry;
    require(tensor.defined() && name != kMetadataKey, "tensor '{}' cannot be written", name);
    const auto type = std::ranges::find(stored_types(), tensor.dtype(), &StoredType::dtype);
    members[name] = Json::object({{"dtype", type->safetensors_name},
                                  {"shape", Json::shape(tensor.shape())},
                                  {"data_offsets", std::vector{offset, offset + tensor.bytes()}}});
    offset += tensor.bytes();
  }
  if (!metadata.empty())
    members[kMetadataKey] = Json::sorted_object({metadata.begin(), metadata.end()});
  std::string text = Json::sorted_object(members).compact();
  text.resize(round_up(std::ssize(text), sizeof(uint64_t)), ' ');
  if (text.size() > kMaxHeaderBytes) {
    fail_input("the header would take {} bytes; safetensors allows {}", text.size(),
               kMaxHeaderBytes);
  }
  return text;
}

void emit_safetensors(const Safetensors& content,
                      const std::function<void(std::string_view)>& emit) {
  const TensorEntries order = in_storage_order(content.tensors);
  const std::string header = header_text(order, content.metadata);
  const uint64_t header_bytes = header.size();
  emit({reinterpret_cast<const char*>(&header_bytes), sizeof header_bytes});
  emit(header);
  for (const auto* entry : order) {
    const Tensor host = entry->second.plain().to(Device::kCpu);
    emit({static_cast<const char*>(host.raw()), static_cast<size_t>(host.bytes())});
  }
}

}  // namespace

Safetensors parse_safetensors(std::string_view bytes) {
  refuse_placeholder(bytes);
  ByteReader reader(bytes);
  const JsonValue header = JsonValue::parse(take_header(reader), "the header");
  std::vector<HeaderEntry> entries;
  for (const auto& [name, entry] : header.members()) {
    if (name != kMetadataKey) entries.push_back(parse_header_entry(name, entry));
  }
  check_coverage(entries, std::ssize(reader.rest()));

  Safetensors content;
  if (header.has(kMetadataKey)) {
    for (const auto& [key, value] : header[kMetadataKey].members()) {
      content.metadata[key] = value.text();
    }
  }
  for (HeaderEntry& entry : entries) {
    if (entry.type->safetensors_name == "I8" && content.metadata.contains(kInt8Key))
      entry.type = &*std::ranges::find(stored_types(), DType::kI8, &StoredType::dtype);
    const Tensor tensor = Tensor::empty(entry.shape, Device::kCpu, entry.type->dtype);
    entry.type->decode(reader.rest().data() + entry.begin, tensor.raw(), tensor.size());
    content.tensors[entry.name] = tensor;
  }
  return content;
}

Safetensors read_safetensors(const std::filesystem::path& path) {
  const FileBytes file(path);
  return naming_file(path, [&] { return parse_safetensors(file.view()); });
}

void write_safetensors(const std::filesystem::path& path, const Safetensors& content) {
  AtomicWriter writer(path);
  emit_safetensors(content, [&](std::string_view bytes) { writer.write(bytes); });
  writer.commit();
}

std::string serialize_safetensors(const Safetensors& content) {
  std::string serialized;
  emit_safetensors(content, [&](std::string_view bytes) { serialized += bytes; });
  return serialized;
}

}  // namespace shflbw
