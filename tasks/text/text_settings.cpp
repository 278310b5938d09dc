#include <shflbw/core/check.h>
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

void read_network(const Section& model, TransformerConfig& config) {
  using Positions = TransformerConfig::Positions;
  using Tying = TransformerConfig::Tying;
  config.width = model.integer("width", config.width, kTextWidths);
  config.ffn_width = model.integer("ffn_width", config.ffn_width, kTextWidths);
  config.heads = model.integer("heads", config.heads, Range::at_least(1));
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
  config.tying = model.choice<Tying>(
      "tie_embeddings", config.tying,
      {{"all", Tying::kAll}, {"target", Tying::kTarget}, {"none", Tying::kNone}});
  config.scale_embeddings = model.flag("scale_embeddings", config.scale_embeddings);
  read_dropout(model, "dropout", config.dropout);
  read_dropout(model, "attention_dropout", config.attention_dropout);
  read_dropout(model, "activation_dropout", config.activation_dropout);
}

void read_network(const Section& model, GnmtConfig& config) {
  config.width = model.integer("width", config.width, kTextWidths);
  config.layers = model.integer("layers", config.layers, {2, kMaxTextLayers});
  read_dropout(model, "dropout", config.dropout);
  config.init_range = model.number("init_range", config.init_range, Range::positive());
  config.embedding_init_range =
      model.number("embedding_init_range", config.embedding_init_range, Range::positive());
}

void check_transformer(const Section& model, const TransformerConfig& config) {
  if (config.width % 2 != 0 || config.width < 4) model.fail("width", "must be even and at least 4");
  if (config.width % config.heads != 0) {
    model.fail("heads",
               fmt::format("must divide the width, {}, but is {}", config.width, config.heads));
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
  std::visit([&](auto& network) { read_network(model, network); }, settings.network);
  const auto* transformer = std::get_if<TransformerConfig>(&settings.network);
  if (transformer != nullptr && !inherits && model.ok()) check_transformer(model, *transformer);

  const Section decode = open("decode");
  read_decoding(decode, transformer == nullptr, settings.decoding);

  const Section bleu = open("bleu");
  ScoreOptions& scoring = settings.scoring;
  scoring.tokenizer = bleu.choice("tokenize", scoring.tokenizer, to_choices(bleu_tokenizers()));
  scoring.lowercase = bleu.flag("lowercase", scoring.lowercase);

  settings.config = Json::object(
      {{"model", model.resolved()}, {"decode", decode.resolved()}, {"bleu", bleu.resolved()}});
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

}  // namespace shflbw
