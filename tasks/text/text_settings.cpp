#include <utility>

#include <fmt/format.h>

#include <shflbw/core/check.h>
#include <shflbw/data/text/unicode.h>
#include <shflbw/tasks/config/choices.h>
#include <shflbw/tasks/text/text_settings.h>

namespace shflbw {
namespace {

constexpr Range kTextWidths{2, 1 << 16};
constexpr Range kTextLengths{1, 1 << 14};
constexpr double kMaxTextLayers = 256;

void read_dropout(const Section& model, const std::string& key, float& rate) {
  // Through its shortest decimal form, so that the default 0.1F is written back as 0.1.
  const double fallback = *parse_number(fmt::format("{}", rate));
  rate = static_cast<float>(model.share(key, fallback, Range::below_one()));
}

/// The keys of format version 2 are read only if they are given or inherited. That keeps them out
/// of the resolved config, and so of the files and checkpoints of models that do without them.
class LaterKeys {
 public:
  bool wants(const Section& section, const std::string& key, bool is_inherited) {
    const bool is_wanted = section.has(key) || is_inherited;
    are_used_ |= is_wanted;
    return is_wanted;
  }

  void read(const Section& section, const std::string& key, int64_t& value, Range range) {
    if (wants(section, key, value != 0)) value = section.integer(key, value, range);
  }

  bool are_used() const { return are_used_; }

 private:
  bool are_used_ = false;
};

void read_network(const Section& model, TransformerConfig& config, LaterKeys& later) {
  using Positions = TransformerConfig::Positions;
  using Tying = TransformerConfig::Tying;
  config.width = model.integer("width", config.width, kTextWidths);
  config.ffn_width = model.integer("ffn_width", config.ffn_width, kTextWidths);
  config.heads = model.integer("heads", config.heads, Range::at_least(1));
  later.read(model, "decoder_ffn_width", config.decoder_ffn_width, kTextWidths);
  later.read(model, "decoder_heads", config.decoder_heads, Range::at_least(1));
  config.encoder_layers =
      model.integer("encoder_layers", config.encoder_layers, {1, kMaxTextLayers});
  config.decoder_layers =
      model.integer("decoder_layers", config.decoder_layers, {1, kMaxTextLayers});
  config.pre_norm = model.choice<bool>("norm", config.pre_norm, {{"post", false}, {"pre", true}});
  config.attention_bias = model.flag("attention_bias", config.attention_bias);
  config.ffn_bias = model.flag("ffn_bias", config.ffn_bias);
  config.output_bias = model.flag("output_bias", config.output_bias);
  config.activation = model.choice<Activation>("activation", config.activation,
                                               {{"relu", Activation::kRelu},
                                                {"gelu", Activation::kGelu},
                                                {"swish", Activation::kSwish},
                                                {"silu", Activation::kSwish}});
  config.positions =
      model.choice<Positions>("positions", config.positions,
                              {{"fairseq", Positions::kFairseq}, {"marian", Positions::kMarian}});
  config.tying = model.choice<Tying>("tie_embeddings", config.tying,
                                     {{"all", Tying::kAll},
                                      {"target", Tying::kTarget},
                                      {"embeddings", Tying::kEmbeddings},
                                      {"none", Tying::kNone}});
  config.scale_embeddings = model.flag("scale_embeddings", config.scale_embeddings);
  read_dropout(model, "dropout", config.dropout);
  read_dropout(model, "attention_dropout", config.attention_dropout);
  read_dropout(model, "activation_dropout", config.activation_dropout);
}

void read_network(const Section& model, GnmtConfig& config, LaterKeys& /*later*/) {
  config.width = model.integer("width", config.width, kTextWidths);
  config.layers = model.integer("layers", config.layers, {2, kMaxTextLayers});
  read_dropout(model, "dropout", config.dropout);
  config.init_range = model.number("init_range", config.init_range, Range::positive());
  config.embedding_init_range =
      model.number("embedding_init_range", config.embedding_init_range, Range::positive());
}

void check_transformer(const Section& model, const TransformerConfig& config) {
  if (config.width % 2 != 0 || config.width < 4) model.fail("width", "must be even and at least 4");
  for (const auto& [key, heads] :
       {std::pair{"heads", config.heads}, std::pair{"decoder_heads", config.decoder_heads}}) {
    if (heads == 0 || config.width % heads == 0) continue;
    model.fail(key, fmt::format("must divide the width, {}, but is {}", config.width, heads));
  }
}

/// Each item is one id, or several with spaces between them.
void read_banned_tokens(const Section& decode, std::vector<TokenIds>& sequences) {
  std::vector<std::string> items;
  items.reserve(sequences.size());
  for (const TokenIds& ids : sequences) items.push_back(fmt::format("{}", fmt::join(ids, " ")));
  sequences.clear();
  for (const std::string& item : decode.texts("banned_tokens", items)) {
    const std::vector<std::string_view> words = split_words(item);
    TokenIds& ids = sequences.emplace_back();
    for (const std::string_view word : words) {
      const int64_t id = parse_integer(std::string(word)).value_or(-1);
      if (id >= 0 && std::in_range<int32_t>(id)) ids.push_back(static_cast<int32_t>(id));
    }
    if (ids.empty() || ids.size() != words.size()) {
      decode.fail("banned_tokens", fmt::format("must list ids, as in [7, 12 30], not '{}'", item));
    }
  }
}

void read_search_rules(const Section& decode, BeamOptions& search, LaterKeys& later) {
  using Stop = BeamOptions::Stop;
  if (later.wants(decode, "early_stopping", search.stop != Stop::kAtOnce)) {
    search.stop = decode.choice<Stop>(
        "early_stopping", search.stop,
        {{"true", Stop::kAtOnce}, {"false", Stop::kWhenBehind}, {"never", Stop::kWhenHopeless}});
  }
  later.read(decode, "no_repeat_ngram_size", search.no_repeat_ngram, {0, kTextLengths.high});
  if (later.wants(decode, "banned_tokens", !search.banned_sequences.empty())) {
    read_banned_tokens(decode, search.banned_sequences);
  }
  if (later.wants(decode, "renormalize", search.renormalize)) {
    search.renormalize = decode.flag("renormalize", search.renormalize);
  }
}

void read_decoding(const Section& decode, bool has_coverage, DecodingOptions& options) {
  using Norm = BeamOptions::LengthNorm;
  BeamOptions& search = options.search;
  search.beam = decode.integer("beam", search.beam, {1, kMaxBeam});
  search.length_norm = decode.choice<Norm>("length_norm", search.length_norm,
                                           {{"power", Norm::kPower}, {"gnmt", Norm::kGnmt}});
  search.length_penalty = decode.number("length_penalty", search.length_penalty, {0, kMaxPenalty});
  search.coverage_penalty =
      decode.number("coverage_penalty", search.coverage_penalty, {0, kMaxPenalty});
  if (search.coverage_penalty > 0 && !has_coverage) {
    decode.fail("coverage_penalty", "must be 0 for a Transformer, which has no single attention");
  }
  search.max_length_ratio = decode.number("max_length_ratio", search.max_length_ratio, {0, 100});
  search.max_length_extra =
      decode.integer("max_length_extra", search.max_length_extra, kTextLengths);
  options.max_input_length =
      decode.integer("max_input_length", options.max_input_length, kTextLengths);
  options.batch_size = decode.integer("batch_size", options.batch_size, Range::at_least(1));
}

/// Reads the keys that are there over `settings`.
TextSettings read_over(TextSettings settings, const Section& root, bool inherits) {
  const auto open = [&](const char* key) {
    return inherits ? root.overrides(key) : root.section(key);
  };
  const Section model = open("model");
  LaterKeys later;
  std::visit([&](auto& network) { read_network(model, network, later); }, settings.network);
  const auto* transformer = std::get_if<TransformerConfig>(&settings.network);
  if (transformer != nullptr && !inherits && model.ok()) check_transformer(model, *transformer);

  const Section decode = open("decode");
  read_decoding(decode, transformer == nullptr, settings.decoding);
  read_search_rules(decode, settings.decoding.search, later);

  const Section bleu = open("bleu");
  ScoreOptions& scoring = settings.scoring;
  scoring.tokenizer = bleu.choice("tokenize", scoring.tokenizer, to_choices(bleu_tokenizers()));
  scoring.lowercase = bleu.flag("lowercase", scoring.lowercase);

  settings.config = Json::object(
      {{"model", model.resolved()}, {"decode", decode.resolved()}, {"bleu", bleu.resolved()}});
  settings.needs_version_2 =
      later.are_used() || scoring.tokenizer == BleuTokenizer::kZh ||
      scoring.tokenizer == BleuTokenizer::kChar ||
      (transformer != nullptr && transformer->tying == TransformerConfig::Tying::kEmbeddings);
  return settings;
}

TextSettings default_text_settings(const std::string& type) {
  if (type != "gnmt") return {.network = TransformerConfig()};
  return {.network = GnmtConfig(),
          .decoding = {.search = {.beam = 5,
                                  .length_norm = BeamOptions::LengthNorm::kGnmt,
                                  .length_penalty = 0.6,
                                  .coverage_penalty = 0.1}}};
}

}  // namespace

TextSettings read_text_settings(const std::string& type, const Section& root, bool inherits) {
  return read_over(default_text_settings(type), root, inherits);
}

TextSettings complete_text_settings(const TextSettings& given, const std::string& stored) {
  const Config config = Config::parse(given.config.dump(), "the config");
  const Section model = config.root().section("model");
  const std::string type = model.text("type", kRequired);
  TextSettings inherited = default_text_settings(type);
  if (!stored.empty()) {
    const Config file = Config::parse(stored, "the config in the model file");
    const std::string stored_type = file.root().section("model").text("type", type);
    if (stored_type != type) {
      fail_input("model.type is {}, but the weights to start from are of a {}", type, stored_type);
    }
    inherited = read_over(inherited, file.root(), /*inherits=*/false);
  }
  TextSettings settings = read_over(inherited, config.root(), /*inherits=*/false);
  // Such as `init`, which is the run's and not the model's.
  model.ignore_rest();
  config.finish();
  return settings;
}

int text_format_version(const TextSettings& settings, const TokenizerFiles& tokenizer) {
  if (has_vocabulary_gaps(tokenizer)) return 4;
  const bool is_later = settings.needs_version_2 ||
                        tokenizer.bytes.contains(TokenizerFiles::kAdded) ||
                        tokenizer.bytes.contains(TokenizerFiles::kSize);
  return is_later ? 2 : 1;
}

std::string config_shown_by(const TensorMap& weights) {
  const auto ffn_width = [&](const std::string& side) {
    const auto found = weights.find(side + ".layers.0.fc1.weight");
    return found != weights.end() && found->second.rank() == 2 ? found->second.dim(0) : 0;
  };
  const int64_t encoder = ffn_width("encoder");
  const int64_t decoder = ffn_width("decoder");
  if (encoder == decoder || encoder == 0 || decoder == 0) return "";
  const Json model = Json::object({{"ffn_width", encoder}, {"decoder_ffn_width", decoder}});
  return Json::object({{"model", model}}).dump();
}

}  // namespace shflbw
