#include <algorithm>
#include <array>
#include <functional>
#include <set>

#include <shflbw/core/check.h>
#include <shflbw/core/io/torch_file.h>
#include <shflbw/core/io/torch_tensor.h>
#include <shflbw/core/io/zip_archive.h>

namespace shflbw {
namespace {

constexpr std::string_view kLegacyMagic = "\x6C\xFC\x9C\x46\xF9\x20\x6A\xA8\x50\x19";
constexpr size_t kMaxDictDepth = 16;
constexpr size_t kMaxKeyBytes = 1024;
constexpr size_t kMaxTorchTensors = 100'000;

/// Where training scripts keep the weights, the likeliest first.
constexpr std::array<std::string_view, 7> kWeightKeys = {
    "state_dict", "model", "model_state_dict", "model_state", "module", "net", "weights"};

struct FoundTensor {
  /// The keys that lead to it.
  std::vector<std::string_view> path;
  const PickleValue* value;

  std::string name() const {
    std::string joined;
    for (const std::string_view key : path) joined.append(joined.empty() ? "" : ".").append(key);
    return joined;
  }
};

/// Collects the tensors under text keys, in the file's order. That leaves out an optimizer's
/// state, which has numbers for keys.
class TensorFinder {
 public:
  explicit TensorFinder(const PickleValue& root) { visit(root); }

  std::vector<FoundTensor> found;

 private:
  void visit(const PickleValue& value) {  // NOLINT(misc-no-recursion): kMaxDictDepth bounds it
    if (TorchView::is_tensor(value)) found.push_back({path_, &value});
    if (found.size() > kMaxTorchTensors) {
      fail_input("the file holds more than the limit of {} tensors", kMaxTorchTensors);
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
std::optional<std::string_view> weights_key(const std::vector<FoundTensor>& tensors) {
  std::set<std::string_view> keys;
  size_t nested = 0;
  for (const FoundTensor& tensor : tensors) {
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

std::vector<FoundTensor> find_weights(const PickleValue& root) {
  std::vector<FoundTensor> tensors = TensorFinder(root).found;
  if (tensors.empty() || tensors.front().path.empty()) {
    fail_input(
        "the file holds no dictionary of tensors. Python objects such as a whole model are "
        "never loaded; save the weights with torch.save(model.state_dict(), path)");
  }
  while (const auto key = weights_key(tensors)) {
    std::erase_if(tensors, [&](const FoundTensor& tensor) {
      return tensor.path.size() < 2 || tensor.path.front() != *key;
    });
    for (FoundTensor& tensor : tensors) tensor.path.erase(tensor.path.begin());
  }
  return tensors;
}

using StorageReader = std::function<std::string_view(std::string_view key)>;

WeightFile gather_weights(const PickleValue& root, const StorageReader& read_storage,
                          MemoryBudget& budget) {
  WeightFile file;
  std::map<TorchView, std::string> first_names;
  std::map<std::string_view, std::string_view> storages;
  for (const FoundTensor& tensor : find_weights(root)) {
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
    const auto [storage, is_unread] = storages.try_emplace(view.storage.key);
    if (is_unread) storage->second = read_storage(view.storage.key);
    file.tensors[name] = view.gather(storage->second, name, budget);
  }
  return file;
}

/// FOLDER/data.pkl, and each storage as FOLDER/data/KEY.
WeightFile parse_zip_form(std::string_view bytes, MemoryBudget& budget) {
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
  return gather_weights(Pickle(reader).root(), read_storage, budget);
}

/// Five pickles (magic number, version, machine, content, storage keys), then each storage as an
/// element count and its values.
WeightFile parse_legacy_form(std::string_view bytes, MemoryBudget& budget) {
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
    storages[key->text] = reader.take(count * declared.at(key->text).type().bytes);
  }
  const auto read_storage = [&](std::string_view key) {
    if (!storages.contains(key)) fail_input("storage '{}' is missing", key);
    return storages.at(key);
  };
  return gather_weights(content.root(), read_storage, budget);
}

}  // namespace

bool is_torch_file(std::string_view bytes) {
  // The length that starts a safetensors file can look like either signature.
  constexpr std::string_view kHeaderStart("\0\0\0\0{", 5);
  if (bytes.size() <= sizeof(uint64_t) || bytes.substr(4).starts_with(kHeaderStart)) return false;
  return bytes.starts_with("PK\3\4") || (bytes[0] == '\x80' && bytes[1] >= 2 && bytes[1] <= 5);
}

WeightFile parse_torch_file(std::string_view bytes) {
  MemoryBudget budget(bytes.size());
  return bytes.starts_with("PK") ? parse_zip_form(bytes, budget) : parse_legacy_form(bytes, budget);
}

}  // namespace shflbw
