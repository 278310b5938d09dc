#pragma once

#include <functional>
#include <iosfwd>
#include <optional>
#include <string>
#include <vector>

#include <shflbw/data/text/text_warnings.h>
#include <shflbw/data/text/tokenizer.h>
#include <shflbw/models/beam_search.h>

namespace shflbw {

inline constexpr double kMaxBeam = 256;
inline constexpr double kMaxPenalty = 10;

struct DecodingOptions {
  /// Its tokens are taken from the tokenizer.
  BeamOptions search;
  /// In sentences.
  int64_t batch_size = 32;
  /// A longer sentence is cut to this many tokens.
  int64_t max_input_length = 512;
  /// Called before each batch, if it is set. It may throw to stop the work.
  std::function<void()> before_batch = {};
};

/// A source sentence as the encoder takes it.
TokenIds encoder_input(std::span<const int32_t> tokens, const SpecialTokens& special);

/// `search` with the start, end and banned tokens filled in.
BeamOptions with_special_tokens(BeamOptions search, const SpecialTokens& special);

/// From lines of text to lines of text. The model must be in evaluation mode.
class Translator {
 public:
  Translator(Seq2Seq& model, const Tokenizer& tokenizer, DecodingOptions options,
             std::ostream& log);

  /// A line for each line, in order: blank for blank, and never blank for a sentence. It warns of
  /// each line that is cut.
  std::vector<std::string> translate(const NumberedLines& text);
  /// The same, but each sentence of a line is translated alone.
  std::vector<std::string> translate_by_sentence(const NumberedLines& text);

 private:
  std::vector<std::string> translate_batch(const std::vector<TokenIds>& sources);
  std::string to_line(const Hypothesis& hypothesis) const;
  const BeamOptions& search_without_blank_start();

  Seq2Seq& model_;
  const Tokenizer& tokenizer_;
  SpecialTokens special_;
  DecodingOptions options_;
  std::ostream& log_;
  std::optional<BeamOptions> search_without_blank_start_;
};

}  // namespace shflbw
