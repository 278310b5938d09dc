#include <array>

#include <fmt/format.h>

#include <shflbw/core/check.h>
#include <shflbw/core/io/diagnosis.h>
#include <shflbw/core/io/file.h>
#include <shflbw/core/io/json.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/core/io/origin.h>
#include <shflbw/core/io/stored_tensor.h>
#include <shflbw/core/io/weight_file.h>
#include <shflbw/data/text/added_tokens.h>
#include <shflbw/data/text/tokenizer.h>
#include <shflbw/data/text/unicode.h>
#include <shflbw/models/name_map.h>
#include <shflbw/tasks/import/folder_json.h>
#include <shflbw/tasks/import/folder_weights.h>
#include <shflbw/tasks/import/generation_config.h>
#include <shflbw/tasks/import/marian.h>
#include <shflbw/tasks/text/text_settings.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;

constexpr const char* kMarianGeneration = "generation_config.json";
constexpr const char* kMarianTokenizerConfig = "tokenizer_config.json";
constexpr std::array<const char*, 5> kMarianSettings = {
    kFolderConfig, kMarianGeneration, kMarianTokenizerConfig, "special_tokens_map.json",
    "added_tokens.json"};

std::string settings_asset(std::string_view file_name) {
  return fmt::format("{}.{}", kOriginPrefix, file_name);
}

/// With or without the prefix that MarianMTModel adds. Null if there is none.
const Tensor* marian_tensor(const WeightFile& file, const std::string& name) {
  for (const std::string& own : {"model." + name, name}) {
    const auto alias = file.aliases.find(own);
    const auto found = file.tensors.find(alias == file.aliases.end() ? own : alias->second);
    if (found != file.tensors.end()) return &found->second;
  }
  return nullptr;
}

/// Without tie_word_embeddings, transformers 5 gives the encoder and the decoder an embedding each,
/// and saves a shared one that nothing reads. It becomes a name of the encoder's.
void replace_unread_embedding(WeightFile& file) {
  const Tensor* encoder = marian_tensor(file, "encoder.embed_tokens.weight");
  const auto shared = file.tensors.find("model.shared.weight");
  if (encoder == nullptr || shared == file.tensors.end() ||
      same_contents(*encoder, shared->second)) {
    return;
  }
  shared->second = *encoder;
  file.notes.emplace_back(
      "the model does not use 'model.shared.weight'; an export has the encoder's embedding there");
}

/// Tokens and rows are added in separate steps, so a folder may have more of either.
void fit_marian_vocabulary(int64_t rows, const fs::path& folder, TokenizerFiles& tokenizer,
                           std::vector<std::string>& notes) {
  if (const auto entry = tokenizer.bytes.extract(TokenizerFiles::kAdded)) {
    std::vector<AddedToken> added = parse_added_tokens(entry.mapped());
    for (; !added.empty() && added.back().id >= rows; added.pop_back()) {
      notes.push_back(
          fmt::format("the added token '{}' has no embedding, and is read as plain text",
                      excerpt(added.back().text)));
    }
    if (!added.empty()) tokenizer.bytes[TokenizerFiles::kAdded] = added_tokens_json(added);
  }
  const int64_t size = make_tokenizer(tokenizer, folder.string())->size(Side::kSource);
  if (rows <= size) return;
  tokenizer.bytes[TokenizerFiles::kSize] = std::to_string(rows);
  notes.push_back(fmt::format(
      "the embedding has {} rows for {} tokens, and the other rows are never used. If tokens were "
      "added, save the tokenizer into the folder too",
      rows, size));
}

/// Turns config.json into our config. An absent key has the default of transformers.
class MarianConfig {
 public:
  explicit MarianConfig(const fs::path& folder)
      : folder_(folder), config_(read_folder_json(folder / kFolderConfig)) {
    if (const std::string type = config_["model_type"].text(); type != "marian") {
      refuse(
          fmt::format("model_type is '{}', but only 'marian' folders can be read; give the "
                      "weight file itself",
                      type));
    }
  }

  /// `weights` have our names.
  Json model(const WeightFile& weights) const {
    Json model =
        Json::object({{"type", "transformer"},
                      {"width", config_["d_model"].integer()},
                      {"encoder_layers", config_["encoder_layers"].integer()},
                      {"decoder_layers", config_["decoder_layers"].integer()},
                      {"norm", "post"},
                      {"output_bias", weights.tensors.contains("decoder.output_projection.bias")},
                      {"activation", config_["activation_function"].text()},
                      {"positions", "marian"},
                      {"tie_embeddings", tying(weights)},
                      {"scale_embeddings", flag("scale_embedding", false)},
                      {"dropout", number("dropout", 0.1)},
                      {"attention_dropout", number("attention_dropout", 0)},
                      {"activation_dropout", number("activation_dropout", 0)}});
    set_for_both_sides("ffn_dim", "ffn_width", model);
    set_for_both_sides("attention_heads", "heads", model);
    return model;
  }

  Json decode(const SpecialTokens& special, std::vector<std::string>& notes) const {
    const bool has_own_file = fs::exists(folder_ / kMarianGeneration);
    auto [decode, ignored] = read_generation_settings(
        has_own_file ? read_folder_json(folder_ / kMarianGeneration) : config_, special);
    if (!ignored.empty()) {
      const bool limits_length =
          ignored.front() == "max_length" || ignored.front() == "max_new_tokens";
      notes.push_back(fmt::format(
          "ignored in {}: {}{}", has_own_file ? kMarianGeneration : kFolderConfig,
          fmt::join(ignored, ", "),
          limits_length ? "; decode.max_length_ratio and max_length_extra limit the length" : ""));
    }
    if (fs::exists(folder_ / kMarianTokenizerConfig)) {
      const JsonValue tokenizer = read_folder_json(folder_ / kMarianTokenizerConfig);
      const std::string key = "clean_up_tokenization_spaces";
      if (tokenizer.has(key) && tokenizer[key].boolean()) {
        notes.push_back(fmt::format("ignored in {}: {}", kMarianTokenizerConfig, key));
      }
    }
    // The end token takes one position.
    return decode.set("max_input_length", number("max_position_embeddings", 1024) - 1);
  }

  bool ties_embeddings() const { return flag("tie_word_embeddings", true); }

  void check_token(const std::string& key, int64_t in_vocabulary) const {
    if (config_.has(key) && config_[key].integer() != in_vocabulary) {
      refuse(fmt::format("{} is {}, but the vocabulary has that token at {}", key,
                         config_[key].integer(), in_vocabulary));
    }
  }

 private:
  [[noreturn]] void refuse(const std::string& reason) const {
    fail_input("{}: {}", (folder_ / kFolderConfig).string(), reason);
  }

  bool flag(const std::string& key, bool fallback) const {
    return config_.has(key) ? config_[key].boolean() : fallback;
  }

  double number(const std::string& key, double fallback) const {
    return config_.has(key) ? config_[key].number() : fallback;
  }

  void set_for_both_sides(const std::string& theirs, const std::string& ours, Json& model) const {
    const int64_t encoder = config_["encoder_" + theirs].integer();
    const int64_t decoder = config_["decoder_" + theirs].integer();
    model.set(ours, encoder);
    if (decoder != encoder) model.set("decoder_" + ours, decoder);
  }

  const char* tying(const WeightFile& weights) const {
    const bool shares = flag("share_encoder_decoder_embeddings", true);
    if (ties_embeddings()) return shares ? "all" : "target";
    // Releases of transformers differ on whether an untied model still shares, so the tensors tell.
    const Tensor* encoder = marian_tensor(weights, "encoder.embed_tokens.weight");
    const Tensor* decoder = marian_tensor(weights, "decoder.embed_tokens.weight");
    const bool differ =
        encoder != nullptr && decoder != nullptr && !same_contents(*encoder, *decoder);
    return shares && !differ ? "embeddings" : "none";
  }

  fs::path folder_;
  JsonValue config_;
};

}  // namespace

WeightFile read_marian_folder(const fs::path& folder) {
  if (!fs::exists(folder / kFolderConfig)) {
    fail_input("{}: is a folder without a Marian model's {}; give a weight file", folder.string(),
               kFolderConfig);
  }
  const MarianConfig config(folder);
  TokenizerFiles tokenizer = TokenizerFiles::read(TokenizerFiles::Type::kMarian, folder);
  const SpecialTokens special = make_tokenizer(tokenizer, folder.string())->special_tokens();
  config.check_token("decoder_start_token_id", special.start);
  config.check_token("eos_token_id", special.end);

  WeightFile model = read_folder_weights(folder);
  if (!config.ties_embeddings()) replace_unread_embedding(model);
  model =
      naming_file(find_folder_weights(folder), [&] { return with_model_names(std::move(model)); });
  const Tensor* embedding = marian_tensor(model, "encoder.embed_tokens.weight");
  if (embedding != nullptr && embedding->rank() == 2) {
    fit_marian_vocabulary(embedding->dim(0), folder, tokenizer, model.notes);
  }
  model.metadata[kModelConfigKey] = Json::object({{"model", config.model(model)},
                                                  {"decode", config.decode(special, model.notes)}})
                                        .dump();
  tokenizer.store(model);
  // `export` and `prune` write this config as it is, without a model to describe it.
  const Config stored = Config::parse(model.metadata[kModelConfigKey], folder.string());
  model.format_version =
      text_format_version(read_text_settings("transformer", stored.root()), tokenizer);
  for (const char* name : kMarianSettings) {
    if (!fs::exists(folder / name)) continue;
    model.assets[settings_asset(name)] = read_file(folder / name, kMaxFolderJsonBytes);
  }
  return model;
}

bool came_from_marian(const WeightFile& model) {
  return model.assets.contains(settings_asset(kFolderConfig));
}

void write_marian_folder(const fs::path& folder, const WeightFile& model,
                         const WriteOptions& options) {
  write_weight_file(folder / "model.safetensors", model, options);
  for (const char* name : kMarianSettings) {
    const auto asset = model.assets.find(settings_asset(name));
    if (asset != model.assets.end()) write_file(folder / name, asset->second);
  }
  // Only known names are written: a name from the file could lead out of the folder.
  const TokenizerFiles tokenizer = TokenizerFiles::restore(model).value_or(TokenizerFiles());
  for (const char* name : {"source.spm", "target.spm", "vocab.json", "target_vocab.json"}) {
    if (tokenizer.bytes.contains(name)) write_file(folder / name, tokenizer.bytes.at(name));
  }
}

}  // namespace shflbw
