#include <algorithm>
#include <sstream>

#include <shflbw/tasks/import/folder_settings.h>

namespace shflbw {

std::optional<JsonValue> FolderSettings::take(const std::string& key) {
  known_.insert(key);
  return object_.has(key) ? std::optional(object_[key]) : std::nullopt;
}

JsonValue FolderSettings::required(const std::string& key) {
  known_.insert(key);
  return object_[key];
}

bool FolderSettings::flag(const std::string& key, bool fallback) {
  return take(key) ? object_[key].boolean() : fallback;
}

double FolderSettings::number(const std::string& key, double fallback) {
  return take(key) ? object_[key].number() : fallback;
}

std::string FolderSettings::text(const std::string& key, const std::string& fallback) {
  return take(key) ? object_[key].text() : fallback;
}

void FolderSettings::accept(std::string_view keys) {
  std::istringstream words{std::string(keys)};
  for (std::string key; words >> key;) known_.insert(key);
}

void FolderSettings::accept_transformers_keys() {
  accept(
      "architectures model_type transformers_version dtype torch_dtype return_dict use_cache "
      "output_attentions output_hidden_states output_past id2label label2id num_labels "
      "problem_type finetuning_task tokenizer_class is_encoder_decoder is_decoder torchscript "
      "gradient_checkpointing chunk_size_feed_forward use_bfloat16 tf_legacy_loss");
}

void FolderSettings::cannot_follow(const std::string& key) {
  known_.insert(key);
  if (std::ranges::count(unfollowed_, key) == 0) unfollowed_.push_back(key);
}

std::vector<std::string> FolderSettings::unfollowed() const {
  std::vector<std::string> keys = unfollowed_;
  for (const auto& [key, value] : object_.members()) {
    // Both libraries mark their bookkeeping with an underscore.
    if (object_.has(key) && !known_.contains(key) && !key.starts_with('_')) keys.push_back(key);
  }
  return keys;
}

std::string with_stored_type(const std::string& config, const WeightFile& model,
                             const WriteOptions& options) {
  const auto matrix = std::ranges::find_if(model.tensors, [](const auto& entry) {
    return entry.second.rank() > 1 && is_floating(entry.second.dtype());
  });
  if (matrix == model.tensors.end()) return config;
  const DType dtype = options.dtype.value_or(matrix->second.dtype());
  const char* name = dtype == DType::kF16    ? "float16"
                     : dtype == DType::kBF16 ? "bfloat16"
                                             : "float32";
  const JsonValue original = JsonValue::parse(config, "the stored config.json");
  Json changes = Json::object();
  for (const char* key : {"dtype", "torch_dtype"}) {
    if (original.has(key)) changes.set(key, name);
  }
  return with_json_members(config, changes.dump());
}

}  // namespace shflbw
