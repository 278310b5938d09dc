#include <algorithm>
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
    const JsonValue generation =
        has_own_file ? read_folder_json(folder_ / kMarianGeneration) : config_;
    auto [decode, ignored] = read_generation_settings(generation, special);
    if (has_own_file) {
      FolderSettings settings(generation);
      accept_generation_keys(settings);
      std::ranges::copy(settings.unfollowed(), std::back_inserter(ignored));
    }
    if (const std::vector<std::string> unknown = unknown_keys(); !unknown.empty())
      notes.push_back(fmt::format("ignored in {}: {}", kFolderConfig, fmt::join(unknown, ", ")));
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

  std::vector<std::string> unknown_keys() const {
    FolderSettings settings(config_);
    settings.accept_transformers_keys();
    accept_generation_keys(settings);
    settings.accept(
        "d_model encoder_layers decoder_layers encoder_ffn_dim decoder_ffn_dim activation_function "
        "encoder_attention_heads decoder_attention_heads scale_embedding tie_word_embeddings "
        "share_encoder_decoder_embeddings max_position_embeddings dropout attention_dropout "
        "activation_dropout");
    // These show in the tensors, matter only in training, or are no longer read by transformers.
    settings.accept(
        "vocab_size decoder_vocab_size num_hidden_layers init_std encoder_layerdrop "
        "decoder_layerdrop classifier_dropout classif_dropout add_bias_logits add_final_layer_norm "
        "normalize_before normalize_embedding static_position_embeddings extra_pos_embeddings "
        "force_bos_token_to_be_generated do_blenderbot_90_layernorm");
    return settings.unfollowed();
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

TextSettings marian_settings(const std::string& config) {
  return read_text_settings("transformer", Config::parse(config, "the model's config").root());
}

/// The members of config.json that a run can change without changing a tensor's shape.
Json marian_model_changes(const JsonValue& model, std::vector<std::string>& notes) {
  if (model["norm"].text() != "post" || model["positions"].text() != "marian")
    notes.emplace_back("transformers cannot follow this model.norm and model.positions");
  const char* decoder_heads = model.has("decoder_heads") ? "decoder_heads" : "heads";
  Json changes = Json::object({{"activation_function", model["activation"].text()},
                               {"encoder_attention_heads", model["heads"].integer()},
                               {"decoder_attention_heads", model[decoder_heads].integer()},
                               {"scale_embedding", model["scale_embeddings"].boolean()}});
  for (const char* key : {"dropout", "attention_dropout", "activation_dropout"})
    changes.set(key, model[key].number());
  return changes;
}

/// Rewrites the settings that `model` has outdated, and returns notes on what they cannot say.
std::vector<std::string> update_marian_files(const WeightFile& model, const SpecialTokens& special,
                                             std::map<std::string, std::string>& files) {
  std::vector<std::string> notes;
  const TextSettings present = marian_settings(model.metadata.at(kModelConfigKey));
  const JsonValue resolved = JsonValue::parse(present.config.dump(), "the model's config");
  std::string& config = files.at(kFolderConfig);
  config = with_json_members(config, marian_model_changes(resolved["model"], notes).dump());

  std::string& generation =
      files.contains(kMarianGeneration) ? files.at(kMarianGeneration) : config;
  const Json decode =
      read_generation_settings(JsonValue::parse(generation, kMarianGeneration), special).decode;
  const BeamOptions before =
      marian_settings(Json::object({{"decode", decode}}).dump()).decoding.search;
  const BeamOptions& after = present.decoding.search;
  generation = with_json_members(generation, generation_changes(before, after).dump());
  if (after.banned_sequences != before.banned_sequences || after.length_norm != before.length_norm)
    notes.emplace_back("the folder keeps its own banned tokens and length norm, not the model's");
  return notes;
}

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
  model.format_version =
      text_format_version(marian_settings(model.metadata[kModelConfigKey]), tokenizer);
  for (const char* name : kMarianSettings) {
    if (!fs::exists(folder / name)) continue;
    model.assets[settings_asset(name)] = read_file(folder / name, kMaxFolderJsonBytes);
  }
  return model;
}

bool came_from_marian(const WeightFile& model) {
  return model.assets.contains(settings_asset(kFolderConfig));
}

std::vector<std::string> write_marian_folder(const fs::path& folder, const WeightFile& model,
                                             const WriteOptions& options) {
  // Only known names are written: a name from the file could lead out of the folder.
  std::map<std::string, std::string> files;
  for (const char* name : kMarianSettings) {
    const auto asset = model.assets.find(settings_asset(name));
    if (asset != model.assets.end()) files[name] = asset->second;
  }
  const TokenizerFiles tokenizer = TokenizerFiles::restore(model).value_or(TokenizerFiles());
  std::vector<std::string> notes =
      update_marian_files(model, make_tokenizer(tokenizer, "the model")->special_tokens(), files);
  files.at(kFolderConfig) = with_stored_type(files.at(kFolderConfig), model, options);
  write_weight_file(folder / "model.safetensors", model, options);
  for (const auto& [name, text] : files) write_file(folder / name, text);
  for (const char* name : {"source.spm", "target.spm", "vocab.json", "target_vocab.json"}) {
    if (tokenizer.bytes.contains(name)) write_file(folder / name, tokenizer.bytes.at(name));
  }
  return notes;
}

}  // namespace shflbw
