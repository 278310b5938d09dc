#include <algorithm>
#include <functional>

#include <shflbw/core/check.h>
#include <shflbw/core/io/torch_file.h>
#include <shflbw/core/io/torch_tensor.h>
#include <shflbw/core/io/torch_weights.h>
#include <shflbw/core/io/zip_archive.h>

namespace shflbw {
namespace {

constexpr std::string_view kLegacyMagic = "\x6C\xFC\x9C\x46\xF9\x20\x6A\xA8\x50\x19";
constexpr size_t kMaxKeyBytes = 1024;

bool is_tar_archive(std::string_view bytes) {
  constexpr size_t kMagicAt = 257;
  return bytes.size() > kMagicAt && bytes.substr(kMagicAt).starts_with("ustar");
}

using StorageReader = std::function<std::string_view(std::string_view key)>;

WeightFile gather_weights(const PickleValue& root, std::string& part,
                          const StorageReader& read_storage, MemoryBudget& budget) {
  WeightFile file;
  std::map<TorchView, std::string> first_names;
  std::map<std::string_view, std::string_view> storages;
  for (const PickledTensor& tensor : find_weights(root, part, file.notes)) {
    const std::string name = tensor.name();
    if (name.size() > kMaxKeyBytes) {
      fail_input("a tensor's name is longer than the limit of {} bytes", kMaxKeyBytes);
    }
    if (file.tensors.contains(name) || file.aliases.contains(name)) {
      fail_input("two tensors are named '{}'", name);
    }
    const TorchView view = TorchView::from(*tensor.value, name);
    if (const auto [first, is_new] = first_names.emplace(view, name); !is_new) {
      file.aliases[name] = first->second;
      continue;
    }
    if (view.array != nullptr) {
      file.tensors[name] = view.gather(view.array_bytes(), name, budget);
      continue;
    }
    const auto [storage, is_unread] = storages.try_emplace(view.storage.key);
    if (is_unread) storage->second = read_storage(view.storage.key);
    file.tensors[name] = view.gather(storage->second, name, budget);
  }
  return file;
}

/// FOLDER/data.pkl, and each storage as FOLDER/data/KEY.
WeightFile parse_zip_form(std::string_view bytes, std::string& part, MemoryBudget& budget) {
  ZipArchive archive(bytes);
  const std::string pickle_name = archive.find_suffix("/data.pkl");
  if (pickle_name.empty()) {
    fail_input("this zip archive was not written by torch.save; unpack it and give the weights");
  }
  const std::string folder = pickle_name.substr(0, pickle_name.rfind('/') + 1);
  if (archive.contains(folder + "constants.pkl")) {
    fail_input(
        "this is a TorchScript program; save its weights with "
        "torch.save(torch.jit.load(path).state_dict(), new_path)");
  }
  if (archive.contains(folder + "byteorder") &&
      archive.read(folder + "byteorder", budget) == "big") {
    fail_input("the file is big-endian; save it again on a little-endian machine");
  }
  ByteReader reader(archive.read(pickle_name, budget));
  const auto read_storage = [&](std::string_view key) {
    return archive.read(fmt::format("{}data/{}", folder, key), budget);
  };
  return gather_weights(Pickle(reader).root(), part, read_storage, budget);
}

/// Five pickles (magic number, version, machine, content, storage keys), then each storage as an
/// element count and its values.
WeightFile parse_legacy_form(std::string_view bytes, std::string& part, MemoryBudget& budget) {
  ByteReader reader(bytes);
  if (Pickle(reader).root().text != kLegacyMagic) {
    fail_input("this pickle was not written by torch.save");
  }
  const Pickle version(reader);
  const Pickle machine(reader);
  const Pickle content(reader);
  const Pickle keys(reader);

  std::map<std::string_view, TorchStorage> declared;
  for (const PickleValue& value : content.values()) {
    if (const auto storage = TorchStorage::from(value)) declared.emplace(storage->key, *storage);
  }
  std::map<std::string_view, std::string_view> storages;
  for (const PickleValue* key : keys.root().items) {
    if (!declared.contains(key->text)) fail_input("storage '{}' has no type", key->text);
    // The cap keeps the product from overflowing; a count above it fails in any case.
    const uint64_t count = std::min<uint64_t>(reader.read<uint64_t>(), bytes.size());
    const TorchStorage& storage = declared.at(key->text);
    const bool counts_bytes = storage.type_name == "UntypedStorage";
    storages[key->text] = reader.take(counts_bytes ? count : count * storage.type().bytes);
  }
  const auto read_storage = [&](std::string_view key) {
    if (!storages.contains(key)) fail_input("storage '{}' is missing", key);
    return storages.at(key);
  };
  return gather_weights(content.root(), part, read_storage, budget);
}

}  // namespace

bool is_torch_file(std::string_view bytes) {
  // The length that starts a safetensors file can look like either signature.
  constexpr std::string_view kHeaderStart("\0\0\0\0{", 5);
  if (bytes.size() <= sizeof(uint64_t) || bytes.substr(4).starts_with(kHeaderStart)) return false;
  return bytes.starts_with("PK\3\4") || is_tar_archive(bytes) ||
         (bytes[0] == '\x80' && bytes[1] >= 2 && bytes[1] <= 5);
}

WeightFile parse_torch_file(std::string_view bytes, std::string& part) {
  if (is_tar_archive(bytes)) {
    fail_input(
        "this is a tar archive. If it is a checkpoint of early PyTorch, save it again with "
        "torch.save(torch.load(path, weights_only=False), new_path); otherwise unpack it");
  }
  MemoryBudget budget(bytes.size());
  return bytes.starts_with("PK") ? parse_zip_form(bytes, part, budget)
                                 : parse_legacy_form(bytes, part, budget);
}

}  // namespace shflbw
