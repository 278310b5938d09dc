#include <algorithm>
#include <sstream>

#include <shflbw/core/check.h>
#include <shflbw/core/random.h>
#include <shflbw/data/text/line_reader.h>
#include <shflbw/tasks/text/text_model.h>

namespace shflbw {
namespace {

std::unique_ptr<Seq2Seq> make_text_network(TransformerConfig config, const Tokenizer& tokenizer) {
  config.source_vocabulary = tokenizer.size(Side::kSource);
  config.target_vocabulary = tokenizer.size(Side::kTarget);
  if (config.tying == TransformerConfig::Tying::kAll &&
      config.source_vocabulary != config.target_vocabulary) {
    fail_input("the languages have separate vocabularies, so set model.tie_embeddings to target");
  }
  return make_transformer(config);
}

std::unique_ptr<Seq2Seq> make_text_network(GnmtConfig config, const Tokenizer& tokenizer) {
  config.vocabulary = tokenizer.size(Side::kTarget);
  if (tokenizer.size(Side::kSource) != config.vocabulary) {
    fail_input("GNMT needs a tokenizer with one vocabulary for both languages");
  }
  return make_gnmt(config);
}

/// Each rank translates one line in so many, and all get the whole.
Sentences translate_together(Translator& translator, const TestText& text, Ranks& ranks) {
  // The other ranks' lines stay blank, so that warnings give true line numbers.
  Sentences lines(text.sources.size());
  for (size_t i = ranks.rank(); i < lines.size(); i += ranks.size()) lines[i] = text.sources[i];
  lines = translator.translate(lines, text.name);
  std::string own;
  for (size_t i = ranks.rank(); i < lines.size(); i += ranks.size()) own += lines[i] + '\n';
  const std::vector<std::string> parts = ranks.gather(own);
  for (size_t rank = 0; rank < parts.size(); ++rank) {
    std::istringstream part(parts[rank]);
    for (size_t i = rank; i < lines.size(); i += parts.size()) std::getline(part, lines[i]);
  }
  return lines;
}

}  // namespace

TestText TestText::read(const std::filesystem::path& source,
                        const std::vector<std::filesystem::path>& references, int64_t limit) {
  LineReader reader(source);
  TestText text{reader.name(), read_lines(reader), read_aligned_lines(references, reader)};
  if (text.sources.empty()) fail_input("{} is empty, so there is nothing to translate", text.name);
  if (limit > 0 && limit < std::ssize(text.sources)) {
    text.sources.resize(limit);
    for (Sentences& reference : text.references) reference.resize(limit);
  }
  return text;
}

TextModel::TextModel(TextSettings settings, TokenizerFiles tokenizer, const std::string& origin)
    : settings_(std::move(settings)),
      tokenizer_files_(std::move(tokenizer)),
      tokenizer_(make_tokenizer(tokenizer_files_, origin)),
      network_(
          std::visit([&](const auto& config) { return make_text_network(config, *tokenizer_); },
                     settings_.network)) {}

void TextModel::describe(WeightFile& file) const {
  file.metadata[kModelConfigKey] = settings_.config.dump();
  tokenizer_files_.store(file);
}

Scores TextModel::evaluate(const EvalRequest& request, Ranks& ranks, std::ostream& log) {
  if (!request.data.empty() || request.source.empty() || request.references.empty()) {
    fail_input("this is a translation model: give --source FILE and --reference FILE, not --data");
  }
  if (request.skip_unreadable) fail_input("only images can be skipped, and this model translates");
  DecodingOptions decoding = settings_.decoding;
  if (request.beam > 0) decoding.search.beam = request.beam;
  if (request.batch_size > 0) decoding.batch_size = request.batch_size;
  ScoreOptions scoring = settings_.scoring;
  if (!request.tokenize.empty()) scoring.tokenizer = bleu_tokenizers().at(request.tokenize);
  if (request.lowercase) scoring.lowercase = true;
  return score(TestText::read(request.source, request.references, request.limit), decoding, scoring,
               ranks, log);
}

Scores TextModel::score(const TestText& text, const DecodingOptions& decoding,
                        const ScoreOptions& scoring, Ranks& ranks, std::ostream& log) const {
  Translator translator(*network_, *tokenizer_, decoding, log);
  const Sentences hypotheses = translate_together(translator, text, ranks);
  const BleuScore bleu = corpus_bleu(hypotheses, text.references, scoring);
  const TextScore chrf = corpus_chrf(hypotheses, text.references, scoring);
  return {.value = bleu.score,
          .details = Json::object({{"bleu", bleu.score},
                                   {"chrf", chrf.score},
                                   {"signature", bleu.signature},
                                   {"chrf_signature", chrf.signature},
                                   {"beam", decoding.search.beam},
                                   {"count", hypotheses.size()}}),
          .text = format_bleu(bleu) + format_chrf(chrf)};
}

Workload TextModel::workload(int64_t batch_size) const {
  constexpr int kTypicalLength = 24;
  Random random(1);
  std::vector<TokenIds> sentences(batch_size > 0 ? batch_size : settings_.decoding.batch_size,
                                  TokenIds(kTypicalLength));
  for (TokenIds& sentence : sentences) {
    for (int32_t& id : sentence) {
      id = static_cast<int32_t>(random.below(tokenizer_->size(Side::kSource)));
    }
  }
  return workload_on(sentences);
}

Workload TextModel::workload_on(const std::vector<TokenIds>& sentences) const {
  const SpecialTokens special = tokenizer_->special_tokens();
  std::vector<TokenIds> sources;
  int64_t tokens = 0;
  for (const TokenIds& sentence : sentences) {
    sources.push_back(encoder_input(sentence, special));
    tokens += std::ssize(sentence);
  }
  BeamOptions search = with_special_tokens(settings_.decoding.search, special);
  search.max_length_ratio = 0;
  search.min_length = search.max_length_extra =
      std::max<int64_t>(1, ceil_div(tokens, std::ssize(sources)));
  return {fmt::format("{} sentence{} decoded to {} tokens, beam {}", sources.size(),
                      sources.size() == 1 ? "" : "s", search.min_length, search.beam),
          [sources, search](Model& model) {
            beam_search(dynamic_cast<Seq2Seq&>(model.network()), sources, search);
          }};
}

std::string format_bleu(const BleuScore& bleu) {
  const double ratio = bleu.reference_length == 0 ? 0
                                                  : static_cast<double>(bleu.hypothesis_length) /
                                                        static_cast<double>(bleu.reference_length);
  return fmt::format(
      "BLEU|{} = {:.2f} {:.1f}/{:.1f}/{:.1f}/{:.1f} (BP = {:.3f} ratio = {:.3f} hyp_len = {} "
      "ref_len = {})\n",
      bleu.signature, bleu.score, bleu.precisions[0], bleu.precisions[1], bleu.precisions[2],
      bleu.precisions[3], bleu.brevity_penalty, ratio, bleu.hypothesis_length,
      bleu.reference_length);
}

std::string format_chrf(const TextScore& chrf) {
  return fmt::format("chrF2|{} = {:.2f}\n", chrf.signature, chrf.score);
}

}  // namespace shflbw
