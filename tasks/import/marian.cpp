#include <array>

#include <shflbw/core/check.h>
#include <shflbw/core/io/diagnosis.h>
#include <shflbw/core/io/file.h>
#include <shflbw/core/io/json.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/core/io/origin.h>
#include <shflbw/core/io/weight_file.h>
#include <shflbw/data/text/tokenizer.h>
#include <shflbw/models/name_map.h>
#include <shflbw/tasks/import/marian.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;

constexpr int64_t kMaxMarianConfigBytes = 1 << 20;
constexpr const char* kMarianConfig = "config.json";
constexpr const char* kMarianGeneration = "generation_config.json";
constexpr std::array<const char*, 2> kMarianWeights = {"model.safetensors", "pytorch_model.bin"};
constexpr std::array<const char*, 4> kMarianSettings = {
    kMarianConfig, kMarianGeneration, "tokenizer_config.json", "special_tokens_map.json"};

std::string settings_asset(std::string_view file_name) {
  return fmt::format("{}.{}", kOriginPrefix, file_name);
}

JsonValue read_marian_json(const fs::path& path) {
  const std::string text = read_file(path, kMaxMarianConfigBytes);
  naming_file(path, [&] { refuse_placeholder(text); });
  return JsonValue::parse(text, path.string());
}

fs::path find_marian_weights(const fs::path& folder) {
  for (const char* name : kMarianWeights) {
    if (fs::exists(folder / name)) return folder / name;
  }
  fail_input("{}: holds neither {} nor {}", folder.string(), kMarianWeights[0], kMarianWeights[1]);
}

/// Turns config.json into our config. An absent key has the default of transformers.
class MarianConfig {
 public:
  explicit MarianConfig(const fs::path& folder)
      : folder_(folder), config_(read_marian_json(folder / kMarianConfig)) {
    if (const std::string type = config_["model_type"].text(); type != "marian") {
      refuse(
          fmt::format("model_type is '{}', but only 'marian' folders can be read; give the "
                      "weight file itself",
                      type));
    }
  }

  Json model(bool output_bias) const {
    return Json::object({{"type", "transformer"},
                         {"width", config_["d_model"].integer()},
                         {"ffn_width", same_on_both_sides("ffn_dim")},
                         {"heads", same_on_both_sides("attention_heads")},
                         {"encoder_layers", config_["encoder_layers"].integer()},
                         {"decoder_layers", config_["decoder_layers"].integer()},
                         {"norm", "post"},
                         {"output_bias", output_bias},
                         {"activation", config_["activation_function"].text()},
                         {"positions", "marian"},
                         {"tie_embeddings", tying()},
                         {"scale_embeddings", flag("scale_embedding", false)},
                         {"dropout", number("dropout", 0.1)},
                         {"attention_dropout", number("attention_dropout", 0)},
                         {"activation_dropout", number("activation_dropout", 0)}});
  }

  Json decode() const {
    const fs::path path = folder_ / kMarianGeneration;
    const JsonValue generation = fs::exists(path) ? read_marian_json(path) : config_;
    // The end token takes one position.
    Json decode = Json::object({{"max_input_length", number("max_position_embeddings", 1024) - 1}});
    decode.set("beam", generation.has("num_beams") ? generation["num_beams"].integer() : 1);
    if (generation.has("length_penalty")) {
      decode.set("length_penalty", generation["length_penalty"].number());
    }
    return decode;
  }

  void check_token(const std::string& key, int64_t in_vocabulary) const {
    if (config_.has(key) && config_[key].integer() != in_vocabulary) {
      refuse(fmt::format("{} is {}, but the vocabulary has that token at {}", key,
                         config_[key].integer(), in_vocabulary));
    }
  }

 private:
  [[noreturn]] void refuse(const std::string& reason) const {
    fail_input("{}: {}", (folder_ / kMarianConfig).string(), reason);
  }

  bool flag(const std::string& key, bool fallback) const {
    return config_.has(key) ? config_[key].boolean() : fallback;
  }

  double number(const std::string& key, double fallback) const {
    return config_.has(key) ? config_[key].number() : fallback;
  }

  int64_t same_on_both_sides(const std::string& key) const {
    const int64_t value = config_["encoder_" + key].integer();
    if (config_["decoder_" + key].integer() != value) {
      refuse(fmt::format("encoder_{0} and decoder_{0} differ, which is not supported", key));
    }
    return value;
  }

  const char* tying() const {
    if (!flag("tie_word_embeddings", true)) return "none";
    return flag("share_encoder_decoder_embeddings", true) ? "all" : "target";
  }

  fs::path folder_;
  JsonValue config_;
};

}  // namespace

WeightFile read_marian_folder(const fs::path& folder) {
  if (!fs::exists(folder / kMarianConfig)) {
    fail_input("{}: is a folder without a Marian model's {}; give a weight file", folder.string(),
               kMarianConfig);
  }
  const MarianConfig config(folder);
  const TokenizerFiles tokenizer = TokenizerFiles::read(TokenizerFiles::Type::kMarian, folder);
  const SpecialTokens special = make_tokenizer(tokenizer, folder.string())->special_tokens();
  config.check_token("decoder_start_token_id", special.start);
  config.check_token("eos_token_id", special.end);

  const fs::path weights = find_marian_weights(folder);
  WeightFile model = read_weight_file(weights);
  model = naming_file(weights, [&] { return with_model_names(std::move(model)); });
  const bool output_bias = model.tensors.contains("decoder.output_projection.bias");
  model.metadata[kModelConfigKey] =
      Json::object({{"model", config.model(output_bias)}, {"decode", config.decode()}}).dump();
  tokenizer.store(model);
  for (const char* name : kMarianSettings) {
    if (!fs::exists(folder / name)) continue;
    model.assets[settings_asset(name)] = read_file(folder / name, kMaxMarianConfigBytes);
  }
  return model;
}

bool came_from_marian(const WeightFile& model) {
  return model.assets.contains(settings_asset(kMarianConfig));
}

void write_marian_folder(const fs::path& folder, const WeightFile& model,
                         const WriteOptions& options) {
  write_weight_file(folder / kMarianWeights[0], model, options);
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
