#include <algorithm>
#include <charconv>
#include <cmath>
#include <functional>
#include <set>
#include <utility>

#include <shflbw/core/check.h>
#include <shflbw/core/io/base64.h>
#include <shflbw/core/io/diagnosis.h>
#include <shflbw/core/io/file.h>
#include <shflbw/core/io/int8_weight.h>
#include <shflbw/core/io/masked_weight.h>
#include <shflbw/core/io/origin.h>
#include <shflbw/core/io/stored_tunings.h>
#include <shflbw/core/io/torch_file.h>
#include <shflbw/core/io/torch_masks.h>
#include <shflbw/core/io/weight_file.h>
#include <shflbw/core/io/weight_parts.h>
#include <shflbw/core/sparse/balance.h>

namespace shflbw {
namespace {

constexpr const char* kFrameworkKey = "format";
constexpr const char* kVersionKey = "format_version";
constexpr const char* kPackedKey = "packed";
constexpr const char* kMasksKey = "masks";
constexpr const char* kAliasesKey = "aliases";
constexpr const char* kNamesKey = "names";
constexpr std::string_view kAssetPrefix = "asset.";
/// From this version on, int8 weights are stored times their balance.
constexpr int kBalancedVersion = 3;
/// From this version on, "NAME.weight.T" is a transposed weight.
constexpr int kTransposingVersion = 4;

bool is_format_key(const std::string& key) {
  return key == kFrameworkKey || key == kVersionKey || key == kPackedKey || key == kMasksKey ||
         key == kAliasesKey || key == kNamesKey || key == kInt8Key || key.starts_with(kAssetPrefix);
}

/// Other tools write a "format_version" too, such as "1.0".
bool is_our_metadata(const Metadata& metadata) {
  return metadata.contains(kVersionKey) &&
         (metadata.contains(kPackedKey) || metadata.contains(kMasksKey) ||
          metadata.at(kVersionKey).find_first_not_of("0123456789") == std::string::npos);
}

/// Keys that would be taken for ours get a prefix.
Metadata foreign_metadata(const Metadata& metadata) {
  Metadata kept;
  for (const auto& [key, value] : metadata) {
    const bool collides = is_format_key(key) || key == "config" || key == "tokenizer" ||
                          key.starts_with(kOriginPrefix) || key.starts_with(kTrainingPrefix);
    if (key != kFrameworkKey) kept[collides ? "foreign." + key : key] = value;
  }
  return kept;
}

int parse_format_version(const std::string& text) {
  int version = 0;
  const char* end = text.data() + text.size();
  if (std::from_chars(text.data(), end, version).ptr != end || version < 1) {
    fail_input("format_version '{}' is not a version of shflbw's format", text);
  }
  if (version > kFormatVersion) {
    fail_input("format_version {} is newer than this build, which reads up to {}; update shflbw",
               version, kFormatVersion);
  }
  return version;
}

std::map<std::string, JsonValue> metadata_table(const Metadata& metadata, const char* key) {
  if (!metadata.contains(key)) return {};
  return JsonValue::parse(metadata.at(key), fmt::format("metadata '{}'", key)).members();
}

/// A dense file holds a tied tensor under some or all of its names.
void tie_aliases(const std::map<std::string, JsonValue>& aliases, WeightFile& file) {
  for (const auto& [alias, target] : aliases) {
    const std::string name = target.text();
    const auto copy = file.tensors.find(alias);
    if (copy != file.tensors.end()) file.tensors.emplace(name, copy->second);
  }
  for (const auto& [alias, target] : aliases) {
    const std::string name = target.text();
    if (!file.tensors.contains(name) || aliases.contains(name)) {
      fail_input("'{}' is tied to '{}', which is not a tensor of the file", alias, name);
    }
    const auto copy = file.tensors.extract(alias);
    if (!copy.empty() && !same_contents(copy.mapped(), file.tensors.at(name))) {
      fail_input("'{}' is tied to '{}', but their values differ", alias, name);
    }
    file.aliases[alias] = name;
  }
}

enum class Packed : uint8_t { kExpand, kKeep };

/// Whether checking the file's ties and masks takes the values of packed weights. No file that we
/// write is like that.
bool needs_expansion(const Metadata& metadata, const TensorMap& tensors) {
  const std::map<std::string, JsonValue> packed = metadata_table(metadata, kPackedKey);
  return metadata.contains(kMasksKey) || metadata.contains(kNamesKey) ||
         std::ranges::any_of(metadata_table(metadata, kAliasesKey), [&](const auto& alias) {
           return packed.contains(alias.first) || tensors.contains(alias.first);
         });
}

/// By the name of each int8 weight, what its bytes were multiplied by.
using Balances = std::map<std::string, Balance>;

/// An older build copies the tunings into a file whose bytes it has not balanced.
Balances read_int8_names(const Metadata& metadata, int version) {
  Balances balances;
  if (!metadata.contains(kInt8Key)) return balances;
  Tunings tunings =
      version >= kBalancedVersion ? read_tunings(metadata).value_or(Tunings()) : Tunings();
  const std::string where = fmt::format("metadata '{}'", kInt8Key);
  for (const JsonValue& name : JsonValue::parse(metadata.at(kInt8Key), where).items())
    balances[name.text()] = tunings[name.text()].input;
  return balances;
}

void load_packed_weights(const Metadata& metadata, const Balances& balances, Packed packed,
                         MemoryBudget budget, WeightFile& file) {
  const bool expands = packed == Packed::kExpand || needs_expansion(metadata, file.tensors);
  for (const auto& [name, description] : metadata_table(metadata, kPackedKey)) {
    const auto balance = balances.contains(name) ? std::optional(balances.at(name)) : std::nullopt;
    auto [matrix, shape, dtype, rounded] =
        load_packed(name, description, balance, file.tensors, budget);
    file.masks[name] = matrix.mask();
    if (rounded) file.rounded[name] = rounded;
    if (expands) {
      file.tensors[name] = matrix.to_dense().reshape(shape).cast(dtype);
    } else {
      file.tensors[name] = Tensor::without_values(shape);
      file.unexpanded[name] = std::make_shared<SparseMatrix>(std::move(matrix));
    }
  }
}

void load_dense_int8_weights(const Balances& balances, WeightFile& file) {
  for (const auto& [name, balance] : balances) {
    file.int8_names.insert(name);
    if (file.masks.contains(name)) continue;
    const auto stored = file.tensors.extract(name);
    if (stored.empty()) fail_input("the int8 weight '{}' is not a tensor", name);
    const Tensor& bytes = stored.mapped();
    if (bytes.rank() < 2 || bytes.size() == 0)
      fail_input("'{}' cannot be an int8 weight of shape {}", name, to_string(bytes.shape()));
    const DensePattern pattern(bytes.dim(0), bytes.size() / bytes.dim(0));
    cpu::RoundedWeight rounded =
        load_int8(name, bytes, bytes.shape(), pattern.view(), balance, file.tensors);
    rounded.is_by_row = true;
    file.tensors[name] =
        Tensor::from(cpu::restore_weight(pattern.view(), rounded.view()), bytes.shape());
    file.rounded[name] = std::make_shared<cpu::RoundedWeight>(std::move(rounded));
  }
}

WeightFile decode_weights(Safetensors stored, Packed packed, MemoryBudget budget) {
  const Metadata& metadata = stored.metadata;
  WeightFile file{.tensors = std::move(stored.tensors)};
  if (!is_our_metadata(metadata)) {
    file.metadata = foreign_metadata(metadata);
    return file;
  }

  const int version = parse_format_version(metadata.at(kVersionKey));
  // Writing decides anew whether bytes are balanced.
  file.format_version = version == kBalancedVersion ? version - 1 : version;
  for (const auto& [key, text] : metadata) {
    if (key.starts_with(kAssetPrefix)) {
      file.assets[key.substr(kAssetPrefix.size())] = from_base64(text, key);
    }
    if (!is_format_key(key)) file.metadata[key] = text;
  }
  fold_recorded_torch_masks(metadata, file.tensors);
  if (const auto origin = origin_of(file); origin && metadata.contains(kNamesKey)) {
    file.tensors = from_origin_names(file.tensors, *origin);
  }
  file.was_packed = metadata.contains(kPackedKey);
  const Balances balances = read_int8_names(metadata, version);
  load_packed_weights(metadata, balances, packed, budget, file);
  load_dense_int8_weights(balances, file);
  tie_aliases(metadata_table(metadata, kAliasesKey), file);
  for (const auto& [name, description] : metadata_table(metadata, kMasksKey)) {
    file.masks[name] = load_masked(name, description, file.tensors);
  }
  for (const auto& [name, mask] : file.masks) {
    if (!file.tensors.contains(name)) fail_input("the packed weight '{}' is not a tensor", name);
  }
  return file;
}

Tensor in_stored_type(const std::string& name, const Tensor& tensor, std::optional<DType> dtype) {
  if (!dtype || dtype == DType::kI8 || !is_floating(tensor.dtype()) || tensor.dtype() == *dtype)
    return tensor;
  const Tensor host = tensor.plain().to(Device::kCpu).cast(DType::kF32);
  constexpr float kRoundsToF16Infinity = 65520;
  const std::span values(host.data(), host.size());
  const auto overflow = std::ranges::find_if(values, [](float value) {
    return std::abs(value) >= kRoundsToF16Infinity && std::isfinite(value);
  });
  if (dtype == DType::kF16 && overflow != values.end()) {
    fail_input("'{}' holds {}, which is too large for f16; use bf16 or f32", name, *overflow);
  }
  return host.cast(*dtype);
}

/// PyTorch wants every name of a tied tensor, unless the weights came without some.
void use_pytorch_names(const WeightFile& file, Safetensors& stored) {
  for (const auto& [name, tensor] : file.tensors) {
    if (file.format_version >= kTransposingVersion && name.ends_with("weight.T")) {
      fail_input(
          "'{}' is a Conv1D's weight, which this file holds transposed; for a dense file, load it "
          "with shflbw.torch.load and save the model with its own library",
          name);
    }
  }
  for (const auto& [alias, name] : file.aliases) stored.tensors[alias] = stored.tensors.at(name);
  const std::optional<Origin> origin = origin_of(file);
  if (!origin) return;
  std::set<std::string> recorded;
  for (const OriginTensor& tensor : origin->tensors) {
    recorded.insert(tensor.parts.begin(), tensor.parts.end());
  }
  for (const auto& [alias, name] : file.aliases) {
    if (!recorded.contains(alias)) {
      stored.tensors.erase(alias);
    } else if (!recorded.contains(name)) {
      stored.tensors.erase(name);
    }
  }
  stored.tensors = to_origin_names(stored.tensors, *origin);
  stored.metadata[kNamesKey] = kOriginPrefix;
}

Metadata encode_metadata(const WeightFile& file) {
  Metadata metadata = file.metadata;
  for (const auto& [key, value] : metadata) {
    require(!is_format_key(key), "the metadata key '{}' is reserved", key);
  }
  metadata[kFrameworkKey] = "pt";  // transformers refuses a file without it
  metadata[kVersionKey] = std::to_string(file.format_version);
  for (const auto& [name, bytes] : file.assets) {
    metadata[std::string(kAssetPrefix) + name] = to_base64(bytes);
  }
  std::map<std::string, Json> aliases;
  for (const auto& [alias, name] : file.aliases) {
    require(file.tensors.contains(name) && !file.tensors.contains(alias),
            "'{}' cannot be an alias of '{}'", alias, name);
    aliases[alias] = name;
  }
  if (!aliases.empty()) metadata[kAliasesKey] = Json::sorted_object(aliases).compact();
  return metadata;
}

/// The weights to store as int8. It records the format's keys for them in `metadata`.
std::map<std::string, Int8Rounding> plan_rounding(const WeightFile& file,
                                                  const WriteOptions& options, Metadata& metadata) {
  const bool sparse = options.format == WeightFormat::kSparse;
  require(sparse || options.dtype != DType::kI8, "only the sparse format holds int8");
  const std::optional<Tunings> measured = read_tunings(file.metadata);
  Tunings tunings = measured.value_or(Tunings());
  std::map<std::string, Int8Rounding> roundings;
  std::vector<std::string> names;
  bool is_balanced = false;
  for (const auto& [name, tensor] : file.tensors) {
    const bool is_wanted =
        options.dtype ? options.dtype == DType::kI8 : file.int8_names.contains(name);
    if (!sparse || !is_wanted || !is_floating(tensor.dtype()) || tensor.rank() < 2 ||
        tensor.size() == 0)
      continue;
    Int8Tuning& tuning = tunings[name];
    if (tuning.keeps_f32) continue;
    const auto known = file.rounded.find(name);
    if (!measured && known == file.rounded.end())
      tuning.input = guess_balance(weight_sizes(tensor.to(Device::kCpu).cast(DType::kF32)));
    if (!tuning.input.empty() && std::ssize(tuning.input) != tensor.dim(1))
      fail_input("the balance of '{}' does not fit its shape {}", name, to_string(tensor.shape()));
    roundings[name] = {tensor.size() / tensor.dim(0) / tensor.dim(1), tuning.input,
                       known != file.rounded.end() ? known->second.get() : nullptr};
    names.push_back(name);
    is_balanced = is_balanced || !tuning.input.empty();
  }
  if (names.empty()) return roundings;
  metadata[kInt8Key] = Json(names).compact();
  if (is_balanced) write_tunings(tunings, metadata);
  metadata[kVersionKey] =
      std::to_string(std::max(file.format_version, is_balanced ? kBalancedVersion : 2));
  return roundings;
}

Safetensors encode_weights(const WeightFile& file, const WriteOptions& options) {
  Safetensors stored{.metadata = encode_metadata(file)};
  const std::map<std::string, Int8Rounding> roundings =
      plan_rounding(file, options, stored.metadata);
  for (const auto& [name, tensor] : file.tensors) {
    if (!file.masks.contains(name)) {
      stored.tensors[name] = in_stored_type(name, tensor, options.dtype);
    }
  }
  for (const auto& [name, rounding] : roundings) {
    if (!file.masks.contains(name))
      stored.tensors[name] = store_int8(name, file.tensors.at(name), rounding, stored.tensors);
  }
  const bool sparse = options.format == WeightFormat::kSparse;
  std::map<std::string, Json> descriptions;
  for (const auto& [name, mask] : file.masks) {
    require(file.tensors.contains(name), "the mask '{}' has no tensor", name);
    const Tensor weight = in_stored_type(name, file.tensors.at(name), options.dtype);
    const auto rounding =
        roundings.contains(name) ? std::optional(roundings.at(name)) : std::nullopt;
    descriptions[name] = sparse ? store_packed(name, weight, mask, rounding, stored.tensors)
                                : store_masked(name, weight, mask, stored.tensors);
  }
  stored.metadata[sparse ? kPackedKey : kMasksKey] = Json::sorted_object(descriptions).compact();
  if (sparse) return stored;
  use_pytorch_names(file, stored);
  if (file.metadata.contains(kTorchMasksKey)) {
    unfold_recorded_torch_masks(file.metadata, stored.tensors);
    stored.metadata[kVersionKey] = std::to_string(std::max(file.format_version, 2));
  }
  return stored;
}

/// `release_bytes` is called as soon as they are no longer needed.
WeightFile parse_part(std::string_view bytes, std::string part, Packed packed,
                      const std::function<void()>& release_bytes) {
  WeightFile file;
  if (is_torch_file(bytes)) {
    file = parse_torch_file(bytes, part);
  } else {
    const MemoryBudget budget(bytes.size());
    Safetensors stored = parse_safetensors(bytes);
    release_bytes();
    file = decode_weights(std::move(stored), packed, budget);
  }
  if (!part.empty()) keep_part(file, part);
  return file;
}

WeightFile read_part(const std::filesystem::path& path, const std::string& part, Packed packed) {
  auto file = std::make_unique<FileBytes>(path);
  // Its mapped pages count as memory.
  const auto unmap = [&] { file.reset(); };
  return naming_file(path, [&] { return parse_part(file->view(), part, packed, unmap); });
}

}  // namespace

WeightFile parse_weight_file(std::string_view bytes) {
  return parse_part(bytes, "", Packed::kExpand, [] {});
}

WeightFile read_weight_file(const std::filesystem::path& path) {
  return read_weight_file(path, "");
}

WeightFile read_weight_file(const std::filesystem::path& path, const std::string& part) {
  return read_part(path, part, Packed::kExpand);
}

WeightFile read_unexpanded(const std::filesystem::path& path) {
  return read_part(path, "", Packed::kKeep);
}

void expand_weights(WeightFile& file) {
  for (const auto& [name, matrix] : std::exchange(file.unexpanded, {}))
    file.tensors[name] = matrix->to_dense().reshape(file.tensors.at(name).shape());
}

void write_weight_file(const std::filesystem::path& path, const WeightFile& file,
                       const WriteOptions& options) {
  write_safetensors(path, encode_weights(file, options));
}

WeightFile as_written(const WeightFile& file, const WriteOptions& options) {
  return parse_weight_file(serialize_safetensors(encode_weights(file, options)));
}

void drop_training_state(WeightFile& file) {
  const auto is_training = [](const auto& entry) {
    return entry.first.starts_with(kTrainingPrefix);
  };
  std::erase_if(file.tensors, is_training);
  std::erase_if(file.masks, is_training);
  std::erase_if(file.aliases, is_training);
  std::erase_if(file.metadata, is_training);
  std::erase_if(file.assets, is_training);
}

}  // namespace shflbw
