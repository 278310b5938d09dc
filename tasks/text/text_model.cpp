#include <algorithm>
#include <sstream>

#include <shflbw/core/check.h>
#include <shflbw/core/random.h>
#include <shflbw/data/metrics/unspaced_text.h>
#include <shflbw/tasks/text/text_model.h>

namespace shflbw {
namespace {

std::unique_ptr<Seq2Seq> make_text_network(TransformerConfig config, const Tokenizer& tokenizer) {
  config.source_vocabulary = tokenizer.size(Side::kSource);
  config.target_vocabulary = tokenizer.size(Side::kTarget);
  if (config.shares_embedding() && config.source_vocabulary != config.target_vocabulary) {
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
Sentences translate_together(Translator& translator, const NumberedLines& text, Ranks& ranks) {
  NumberedLines share{text.name};
  for (size_t i = ranks.rank(); i < text.lines.size(); i += ranks.size()) {
    share.add(text.lines[i], text.numbers[i]);
  }
  std::string own;
  for (const std::string& line : translator.translate(share)) own += line + '\n';
  Sentences lines(text.lines.size());
  const std::vector<std::string> parts = ranks.gather(own);
  for (size_t rank = 0; rank < parts.size(); ++rank) {
    std::istringstream part(parts[rank]);
    for (size_t i = rank; i < lines.size(); i += parts.size()) std::getline(part, lines[i]);
  }
  return lines;
}

}  // namespace

TextModel::TextModel(TextSettings settings, TokenizerFiles tokenizer, const std::string& origin)
    : settings_(std::move(settings)),
      tokenizer_files_(std::move(tokenizer)),
      tokenizer_(make_tokenizer(tokenizer_files_, origin)),
      network_(
          std::visit([&](const auto& config) { return make_text_network(config, *tokenizer_); },
                     settings_.network)) {
  const int64_t size = tokenizer_->size(Side::kTarget);
  for (const TokenIds& sequence : settings_.decoding.search.banned_sequences) {
    if (const int32_t id = std::ranges::max(sequence); id >= size) {
      fail_input("decode.banned_tokens (Marian's bad_words_ids) has {}, but ids go from 0 to {}",
                 id, size - 1);
    }
  }
}

void TextModel::describe(WeightFile& file) const {
  file.metadata[kModelConfigKey] = settings_.config.dump();
  tokenizer_files_.store(file);
  file.format_version = text_format_version(settings_, tokenizer_files_);
}

Scores TextModel::evaluate(const EvalRequest& request, Ranks& ranks, std::ostream& log) {
  const TextSplitFiles files = TextSplitFiles::from_options(request.data, request.source,
                                                            request.references, request.columns);
  if (request.skip_unreadable) fail_input("only images can be skipped, and this model translates");
  DecodingOptions decoding = settings_.decoding;
  if (request.beam > 0) decoding.search.beam = request.beam;
  if (request.batch_size > 0) decoding.batch_size = request.batch_size;
  ScoreOptions scoring = settings_.scoring;
  if (!request.tokenize.empty()) scoring.tokenizer = bleu_tokenizers().at(request.tokenize);
  if (request.lowercase) scoring.lowercase = true;
  // Every rank reads the same text, and one is enough to speak of it.
  std::ostream notes(ranks.is_first() ? log.rdbuf() : nullptr);
  const TestText text = TestText::read(files, TestText::References::kNeeded, request.limit, notes);
  review(text, scoring, "--tokenize ", notes);
  return score(text, decoding, scoring, ranks, log);
}

void TextModel::review(const TestText& text, const ScoreOptions& scoring, std::string_view setting,
                       std::ostream& log) const {
  warn_of_unknown_text(text.sources, *tokenizer_, Side::kSource, log);
  for (const NumberedLines& reference : text.references) {
    warn_of_unknown_text(reference, *tokenizer_, Side::kTarget, log);
    warn_of_unspaced_text(reference.lines, reference.name, scoring.tokenizer, setting, log);
  }
}

Scores TextModel::score(const TestText& text, const DecodingOptions& decoding,
                        const ScoreOptions& scoring, Ranks& ranks, std::ostream& log) const {
  Translator translator(*network_, *tokenizer_, decoding, log);
  const Sentences hypotheses = translate_together(translator, text.sources, ranks);
  const std::vector<Sentences> references = text.reference_lines();
  const BleuScore bleu = corpus_bleu(hypotheses, references, scoring);
  const TextScore chrf = corpus_chrf(hypotheses, references, scoring);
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
