#include <algorithm>
#include <array>
#include <cctype>
#include <cstdlib>
#include <ostream>

#include <shflbw/core/check.h>
#include <shflbw/core/text/format.h>
#include <shflbw/tasks/import/folder_json.h>
#include <shflbw/tasks/import/hub_cache.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;

/// In the order in which huggingface_hub looks.
fs::path hub_cache_folder() {
  constexpr auto kPlaces = std::to_array<std::pair<const char*, const char*>>({
      {"HF_HUB_CACHE", ""},
      {"HUGGINGFACE_HUB_CACHE", ""},
      {"HF_HOME", "hub"},
      {"XDG_CACHE_HOME", "huggingface/hub"},
      {"HOME", ".cache/huggingface/hub"},
  });
  for (const auto& [variable, below] : kPlaces) {
    const char* value = std::getenv(variable);  // NOLINT(concurrency-mt-unsafe): nothing sets it
    if (value != nullptr && *value != '\0') return fs::path(value) / below;
  }
  return {};
}

bool is_hub_word(std::string_view word) {
  return !word.empty() && word.front() != '.' && std::ranges::all_of(word, [](unsigned char c) {
    return std::isalnum(c) != 0 || c == '-' || c == '_' || c == '.';
  });
}

bool has_weight_suffix(const fs::path& path) {
  constexpr auto kSuffixes =
      std::to_array<std::string_view>({".safetensors", ".pt", ".pth", ".th", ".bin", ".ckpt"});
  return std::ranges::count(kSuffixes, path.extension().string()) > 0;
}

}  // namespace

fs::path locate_model(const fs::path& path, std::ostream& log) {
  std::error_code error;
  // A config has made its paths absolute, so only the end can tell.
  const std::string owner = path.parent_path().filename();
  const std::string name = path.filename();
  if (fs::exists(path, error) || !is_hub_word(owner) || !is_hub_word(name) ||
      has_weight_suffix(path))
    return path;
  const fs::path model = hub_cache_folder() / fmt::format("models--{}--{}", owner, name);
  if (fs::is_regular_file(model / "refs/main", error)) {
    std::string revision = read_folder_text(model / "refs/main");
    revision.erase(revision.find_last_not_of(" \r\n") + 1);
    fs::path folder = model / "snapshots" / revision;
    if (is_hub_word(revision) && fs::exists(folder / kFolderConfig, error)) {
      log << fmt::format("Reading {}/{} from {}\n", owner, name, printable_text(folder.string()));
      return folder;
    }
  }
  if (fs::exists(path.parent_path(), error)) return path;
  fail_input(
      "{0}: no such file. If {1}/{2} is a model on the Hugging Face hub, first run: pip install "
      "huggingface_hub && hf download {1}/{2}",
      path.string(), owner, name);
}

}  // namespace shflbw
