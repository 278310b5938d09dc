#include <algorithm>
#include <cstdlib>

#include <sentencepiece_processor.h>
#include <sentencepiece_trainer.h>

#include <shflbw/core/check.h>
#include <shflbw/data/text/line_reader.h>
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

class SentenceSample final : public sentencepiece::SentenceIterator {
 public:
  SentenceSample(const ParallelFiles& files, int64_t max_pairs) {
    const int64_t stride = ceil_div(files.count_pairs(), max_pairs);
    add_lines(files.source, stride);
    add_lines(files.target, stride);
  }

  bool done() const override { return next_ == sentences_.size(); }
  void Next() override { ++next_; }
  const std::string& value() const override { return sentences_[next_]; }
  sentencepiece::util::Status status() const override { return {}; }

 private:
  void add_lines(const std::filesystem::path& path, int64_t stride) {
    LineReader reader(path);
    const int64_t before = std::ssize(sentences_);
    for (std::string line; reader.next(line);) {
      if (reader.line_number() % stride == 0 && line.size() <= kMaxTrainingSentenceBytes &&
          !is_blank(line)) {
        sentences_.push_back(line);
      }
    }
    if (std::none_of(sentences_.begin() + before, sentences_.end(), has_letter_or_digit)) {
      fail_input("{}: holds no sentence to learn from. Put one on each line", reader.name());
    }
  }

  std::vector<std::string> sentences_;
  size_t next_ = 0;
};

std::string run_sentencepiece_trainer(const ParallelFiles& files,
                                      const TokenizerTraining& settings) {
  SentenceSample sample(files, settings.max_pairs);
  const bool is_bpe = settings.algorithm == TokenizerTraining::Algorithm::kBpe;
  std::string model;
  const auto status = sentencepiece::SentencePieceTrainer::Train(
      {{"model_type", is_bpe ? "bpe" : "unigram"},
       {"vocab_size", std::to_string(settings.size)},
       {"hard_vocab_limit", "false"},
       {"character_coverage", "1"},
       // Fixed, because the order of the sums, and so the model, depends on it.
       {"num_threads", "4"},
       {"minloglevel", "2"}},
      &sample, &model);
  if (status.ok()) return model;

  const std::string message = status.message();
  const std::string names = fmt::format("{} and {}", files.source.string(), files.target.string());
  if (const size_t at = message.rfind(" vs "); at != std::string::npos) {
    fail_input("{} pieces are too few for the characters of {}. Ask for at least {}", settings.size,
               names, std::strtoll(&message[at + 4], nullptr, 10));
  }
  fail_input("SentencePiece cannot be trained on {}: {}", names, message);
}

}  // namespace

TokenizerFiles train_tokenizer(const ParallelFiles& files, const TokenizerTraining& settings,
                               const TextCache& cache) {
  CacheKey key("SentencePiece model, version 1");
  key.add_file(files.source).add_file(files.target);
  key.add(static_cast<int64_t>(settings.algorithm)).add(settings.size).add(settings.max_pairs);
  const auto cached = cache.load<std::string>(key);
  const std::string model = cached ? *cached : run_sentencepiece_trainer(files, settings);

  TokenizerFiles trained{TokenizerFiles::Type::kSentencePiece, {{"model", model}}};
  const int64_t size = make_tokenizer(trained, "the trained tokenizer")->size(Side::kSource);
  if (size < settings.size) {
    fail_input("{} pieces are too many for the text of {} and {}. Ask for at most {}",
               settings.size, files.source.string(), files.target.string(), size);
  }
  if (!cached) cache.store(key, model);
  return trained;
}

}  // namespace shflbw
