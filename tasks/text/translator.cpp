#include <algorithm>
#include <ostream>

#include <fmt/core.h>

#include <shflbw/data/text/sentences.h>
#include <shflbw/data/text/unicode.h>
#include <shflbw/tasks/text/translator.h>

namespace shflbw {

TokenIds encoder_input(std::span<const int32_t> tokens, const SpecialTokens& special) {
  TokenIds input;
  if (special.starts_source) input.push_back(special.start);
  std::ranges::copy(tokens, std::back_inserter(input));
  input.push_back(special.end);
  return input;
}

BeamOptions with_special_tokens(BeamOptions search, const SpecialTokens& special) {
  search.start_token = special.start;
  search.end_token = special.end;
  search.banned_tokens = special.never_generated;
  return search;
}

Translator::Translator(Seq2Seq& model, const Tokenizer& tokenizer, DecodingOptions options,
                       std::ostream& log)
    : model_(model),
      tokenizer_(tokenizer),
      special_(tokenizer.special_tokens()),
      options_(std::move(options)),
      log_(log) {
  options_.search = with_special_tokens(options_.search, special_);
}

std::vector<std::string> Translator::translate(const NumberedLines& text) {
  const std::vector<std::string>& lines = text.lines;
  std::vector<TokenIds> sources(lines.size());
  std::vector<int64_t> order;
  for (int64_t line = 0; line < std::ssize(lines); ++line) {
    if (is_blank(lines[line])) continue;
    TokenIds tokens = tokenizer_.encode(lines[line], Side::kSource);
    if (tokens.empty()) continue;
    if (std::ssize(tokens) > options_.max_input_length) {
      log_ << fmt::format("warning: {}: line {} has {} tokens and is cut to the first {}\n",
                          text.name, text.numbers[line], tokens.size(), options_.max_input_length);
      tokens.resize(options_.max_input_length);
    }
    sources[line] = encoder_input(tokens, special_);
    order.push_back(line);
  }
  std::ranges::stable_sort(order, {}, [&](int64_t line) { return sources[line].size(); });

  std::vector<std::string> translations(lines.size());
  for (size_t begin = 0; begin < order.size();) {
    if (options_.before_batch) options_.before_batch();
    // An outlier starts a new batch, or it would pad all the others to its length.
    constexpr size_t kFreePadding = 16;
    const size_t longest = 2 * sources[order[begin]].size() + kFreePadding;
    std::vector<TokenIds> batch;
    for (size_t at = begin; at < order.size() && std::ssize(batch) < options_.batch_size &&
                            sources[order[at]].size() <= longest;
         ++at) {
      batch.push_back(sources[order[at]]);
    }
    for (std::string& line : translate_batch(batch)) translations[order[begin++]] = std::move(line);
  }
  return translations;
}

std::vector<std::string> Translator::translate_by_sentence(const NumberedLines& text) {
  NumberedLines sentences{text.name};
  std::vector<size_t> counts;
  for (size_t i = 0; i < text.lines.size(); ++i) {
    // Each sentence needs the tag that chooses the language.
    const std::string tag(language_tag(text.lines[i]));
    const std::vector<std::string> parts = split_sentences(text.lines[i].substr(tag.size()));
    for (const std::string& part : parts) {
      sentences.add(tag.empty() ? part : tag + " " + part, text.numbers[i]);
    }
    counts.push_back(parts.size());
  }
  const std::vector<std::string> translations = translate(sentences);
  std::vector<std::string> lines;
  for (std::span<const std::string> rest = translations; const size_t count : counts) {
    lines.push_back(join_sentences(rest.first(count)));
    rest = rest.subspan(count);
  }
  return lines;
}

std::vector<std::string> Translator::translate_batch(const std::vector<TokenIds>& sources) {
  const std::vector<Hypothesis> best = beam_search(model_, sources, options_.search);
  std::vector<std::string> translations;
  for (size_t i = 0; i < sources.size(); ++i) {
    std::string text = to_line(best[i]);
    if (is_blank(text)) {
      text = to_line(beam_search(model_, {sources[i]}, search_without_blank_start()).front());
    }
    translations.push_back(std::move(text));
  }
  return translations;
}

std::string Translator::to_line(const Hypothesis& hypothesis) const {
  std::string text = tokenizer_.decode(hypothesis.tokens);
  // A vocabulary with byte pieces can spell these.
  std::ranges::replace_if(text, [](char c) { return c == '\n' || c == '\r' || c == '\0'; }, ' ');
  return text;
}

/// Only a second try uses this: a bare word mark is the right start before a rare letter.
const BeamOptions& Translator::search_without_blank_start() {
  if (!search_without_blank_start_) {
    search_without_blank_start_ = options_.search;
    for (int32_t id = 0; id < tokenizer_.size(Side::kTarget); ++id) {
      if (is_blank(to_line({.tokens = {id}}))) {
        search_without_blank_start_->banned_first_tokens.push_back(id);
      }
    }
  }
  return *search_without_blank_start_;
}

}  // namespace shflbw
