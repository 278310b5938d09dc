#include <algorithm>
#include <cstdlib>
#include <unordered_map>

#include <sentencepiece_processor.h>
#include <sentencepiece_trainer.h>

#include <shflbw/core/check.h>
#include <shflbw/data/text/train_tokenizer.h>
#include <shflbw/data/text/unicode.h>

namespace shflbw {
namespace {

/// SentencePiece's own limit, past which it leaves a sentence out.
constexpr size_t kMaxTrainingSentenceBytes = 4192;

/// SentencePiece ends the process if it is left with no characters after normalising.
bool has_letter_or_digit(const std::string& line) {
  return std::ranges::any_of(to_code_points(line), [](char32_t character) {
    return major_category(character) == 'L' || major_category(character) == 'N';
  });
}

/// SentencePiece has no piece for a tab, and a translation must not hold the end of a line.
bool is_learnt_as_space(char32_t c) {
  return is_white_space(c) && (is_invisible(c) || c == U'\u2028' || c == U'\u2029');
}

class SentenceSample final : public sentencepiece::SentenceIterator {
 public:
  SentenceSample(const ParallelFiles& files, const TokenizerTraining& settings)
      : folds_(settings.folds) {
    const int64_t stride = ceil_div(files.count_pairs(), settings.max_pairs);
    std::vector<std::string> targets;
    PairReader reader(files);
    int64_t count = 0;
    for (SentencePair pair; reader.next(pair);) {
      const bool is_drawn = ++count % stride == 0;
      add_line(pair.source, is_drawn, sentences_);
      add_line(pair.target, is_drawn, targets);
    }
    require_sentence(sentences_, files.source);
    require_sentence(targets, files.target_file());
    std::ranges::move(targets, std::back_inserter(sentences_));
    // SentencePiece ends the process if it is asked for a character that it has not seen.
    for (const char32_t c : characters_rarer_than(1)) sentences_.push_back(to_utf8({&c, 1}));
  }

  bool done() const override { return next_ == sentences_.size(); }
  void Next() override { ++next_; }
  const std::string& value() const override { return sentences_[next_]; }
  sentencepiece::util::Status status() const override { return {}; }

  /// The characters that must be asked for by name. They are so rare that SentencePiece, which sums
  /// their shares in f32, may take its coverage as full without them.
  std::string rare_characters() const {
    constexpr int64_t kCommon = 1000;
    return to_utf8(characters_rarer_than(kCommon));
  }

 private:
  /// Those of the whole text that the sample has fewer times.
  std::u32string characters_rarer_than(int64_t count) const {
    std::u32string characters;
    for (char32_t c = U'!'; c < sampled_counts_.size(); ++c) {
      const bool is_reserved = c == U'▁' || c == U'▅';
      if (sampled_counts_[c] >= 0 && sampled_counts_[c] < count && !is_reserved) characters += c;
    }
    return characters;
  }

  void add_line(const std::string& line, bool is_drawn, std::vector<std::string>& sentences) {
    const bool is_used = is_drawn && line.size() <= kMaxTrainingSentenceBytes && !is_blank(line);
    if (folds_) {
      if (is_used) sentences.push_back(line);
      return;
    }
    std::u32string characters = to_code_points(line);
    std::ranges::replace_if(characters, is_learnt_as_space, U' ');
    // SentencePiece skips a line with its own mark, and takes <s> and the like out of any other.
    const bool is_seen = is_used && characters.find_first_of(U"▅<") == std::u32string::npos;
    for (const char32_t c : characters) {
      if (c >= sampled_counts_.size()) sampled_counts_.resize(c + 1, -1);
      sampled_counts_[c] = std::max<int64_t>(sampled_counts_[c], 0) + (is_seen ? 1 : 0);
    }
    if (is_used) sentences.push_back(to_utf8(characters));
  }

  static void require_sentence(const std::vector<std::string>& sentences,
                               const std::filesystem::path& file) {
    if (std::ranges::none_of(sentences, has_letter_or_digit)) {
      fail_input("{}: holds no sentence to learn from. Put one on each line", file.string());
    }
  }

  bool folds_;
  std::vector<std::string> sentences_;
  size_t next_ = 0;
  /// By code point; -1 for a character that is nowhere in the text.
  std::vector<int64_t> sampled_counts_;
};

std::string run_sentencepiece_trainer(const ParallelFiles& files,
                                      const TokenizerTraining& settings) {
  SentenceSample sample(files, settings);
  const bool is_bpe = settings.algorithm == TokenizerTraining::Algorithm::kBpe;
  std::unordered_map<std::string, std::string> options{
      {"model_type", is_bpe ? "bpe" : "unigram"},
      {"vocab_size", std::to_string(settings.size)},
      {"hard_vocab_limit", "false"},
      {"character_coverage", "1"},
      // Fixed, because the order of the sums, and so the model, depends on it.
      {"num_threads", "4"},
      {"minloglevel", "2"}};
  if (!settings.folds) {
    options["normalization_rule_name"] = "identity";
    options["required_chars"] = sample.rare_characters();
    // A model copies a number that it has not seen more reliably digit by digit.
    options["split_digits"] = "true";
  }
  std::string model;
  const auto status = sentencepiece::SentencePieceTrainer::Train(options, &sample, &model);
  if (status.ok()) return model;

  const std::string message = status.message();
  const std::string names = files.names();
  if (const size_t at = message.rfind(" vs "); at != std::string::npos) {
    fail_input("{} pieces are too few for the characters of {}. Ask for at least {}", settings.size,
               names, std::strtoll(&message[at + 4], nullptr, 10));
  }
  fail_input("SentencePiece cannot be trained on {}: {}", names, message);
}

}  // namespace

TokenizerFiles train_tokenizer(const ParallelFiles& files, const TokenizerTraining& settings,
                               const TextCache& cache) {
  CacheKey key(settings.folds ? "SentencePiece model, version 1"
                              : "SentencePiece model without folding, version 1");
  key.add_text(files);
  key.add(static_cast<int64_t>(settings.algorithm)).add(settings.size).add(settings.max_pairs);
  const auto cached = cache.load<std::string>(key);
  const std::string model = cached ? *cached : run_sentencepiece_trainer(files, settings);

  TokenizerFiles trained{TokenizerFiles::Type::kSentencePiece, {{"model", model}}};
  if (!settings.folds) trained.bytes[TokenizerFiles::kFallback] = "nfc";
  const int64_t size = make_tokenizer(trained, "the trained tokenizer")->size(Side::kSource);
  if (size < settings.size) {
    fail_input("{} pieces are too many for the text of {}. Ask for at most {}", settings.size,
               files.names(), size);
  }
  if (!cached) cache.store(key, model);
  return trained;
}

}  // namespace shflbw
