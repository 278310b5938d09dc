#include <map>
#include <set>

#include <shflbw/core/check.h>
#include <shflbw/core/text/format.h>
#include <shflbw/tasks/import/folder_json.h>
#include <shflbw/tasks/import/folder_weights.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;

/// The names of the tensors in each shard.
std::map<std::string, std::set<std::string>> read_shard_index(const fs::path& index) {
  constexpr int64_t kMaxIndexBytes = 16 << 20;
  const JsonValue contents = read_folder_json(index, kMaxIndexBytes);
  std::map<std::string, std::set<std::string>> shards;
  for (const auto& [tensor, file] : contents["weight_map"].members()) {
    // The name alone is checked: in the cache of a model hub, each file is a link out of its
    // folder.
    const std::string name = file.text();
    if (name.empty() || name == "." || name == ".." ||
        name.find_first_of(std::string_view("/\0", 2)) != std::string::npos) {
      fail_input("{}: the shard '{}' must be the name of a file in the same folder", index.string(),
                 printable_text(name));
    }
    shards[name].insert(tensor);
  }
  if (shards.empty()) fail_input("{}: 'weight_map' names no tensor", index.string());
  return shards;
}

void check_shard(const WeightFile& shard, std::set<std::string> listed, const fs::path& path,
                 const fs::path& index) {
  const auto refuse = [&](std::string_view fault, const std::string& tensor) {
    fail_input("{}: {} '{}', unlike what {} says. Fetch or save the whole folder again",
               path.string(), fault, printable_text(tensor), index.filename().string());
  };
  for (const auto& [name, tensor] : shard.tensors) {
    if (listed.erase(name) == 0) refuse("holds", name);
  }
  for (const auto& [alias, name] : shard.aliases) {
    if (listed.erase(alias) == 0) refuse("holds", alias);
  }
  if (!listed.empty()) refuse("lacks", *listed.begin());
}

WeightFile read_shards(const fs::path& index) {
  WeightFile whole;
  for (const auto& [name, tensors] : read_shard_index(index)) {
    const fs::path path = index.parent_path() / name;
    if (!fs::exists(path)) {
      fail_input("{}: the shard '{}' is missing. Fetch it into that folder", index.string(),
                 printable_text(name));
    }
    WeightFile shard = read_weight_file(path);
    check_shard(shard, tensors, path, index);
    whole.tensors.merge(shard.tensors);
    whole.masks.merge(shard.masks);
    whole.aliases.merge(shard.aliases);
    whole.metadata.merge(shard.metadata);
    whole.notes.insert(whole.notes.end(), shard.notes.begin(), shard.notes.end());
  }
  return whole;
}

}  // namespace

fs::path find_folder_weights(const fs::path& folder) {
  // In the order in which from_pretrained looks.
  for (const char* name : {"model.safetensors", "model.safetensors.index.json", "pytorch_model.bin",
                           "pytorch_model.bin.index.json"}) {
    if (fs::exists(folder / name)) return folder / name;
  }
  fail_input("{}: holds neither model.safetensors nor pytorch_model.bin, nor an index of shards",
             folder.string());
}

WeightFile read_folder_weights(const fs::path& folder) {
  const fs::path path = find_folder_weights(folder);
  return path.extension() == ".json" ? read_shards(path) : read_weight_file(path);
}

}  // namespace shflbw
