#pragma once

#include <memory>
#include <string>
#include <vector>

#include <shflbw/tasks/model.h>
#include <shflbw/tasks/text/test_text.h>
#include <shflbw/tasks/text/text_settings.h>

namespace shflbw {

/// A Transformer or GNMT with its tokenizer.
class TextModel final : public Model {
 public:
  /// `origin` names the tokenizer in errors.
  TextModel(TextSettings settings, TokenizerFiles tokenizer, const std::string& origin);

  Seq2Seq& network() const override { return *network_; }
  void describe(WeightFile& file) const override;
  Scores evaluate(const EvalRequest& request, Ranks& ranks, std::ostream& log) override;
  Sample open_sample(const SampleRequest& request, std::ostream& log) const override;
  Workload workload(int64_t batch_size) const override;

  const TextSettings& settings() const { return settings_; }
  const Tokenizer& tokenizer() const { return *tokenizer_; }
  const TokenizerFiles& tokenizer_files() const { return tokenizer_files_; }

  /// Warns of what would make the score of `text` meaningless. `setting` is what the user writes
  /// before the name of a BLEU tokenizer.
  void review(const TestText& text, const ScoreOptions& scoring, std::string_view setting,
              std::ostream& log) const;
  Scores score(const TestText& text, const DecodingOptions& decoding, const ScoreOptions& scoring,
               Ranks& ranks, std::ostream& log) const;
  /// Beam search to a fixed length, so that the work does not depend on the weights.
  Workload workload_on(const std::vector<TokenIds>& sentences) const;

 private:
  TextSettings settings_;
  TokenizerFiles tokenizer_files_;
  std::unique_ptr<Tokenizer> tokenizer_;
  std::unique_ptr<Seq2Seq> network_;
};

/// A line as sacreBLEU prints it: "BLEU|nrefs:1|... = 35.69 64.9/41.3/28.9/20.9 (BP = ...)".
std::string format_bleu(const BleuScore& bleu);
std::string format_chrf(const TextScore& chrf);

}  // namespace shflbw
