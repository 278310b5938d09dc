#pragma once

// The `data` section of a translation run, and the files and tokenizer that it stands for.

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include <shflbw/data/text/train_tokenizer.h>
#include <shflbw/tasks/task.h>
#include <shflbw/tasks/text/test_text.h>

namespace shflbw {

class TextData {
 public:
  explicit TextData(const Section& data);

  TextSplitFiles training_files() const;
  /// Nothing if the split was not named and the folder has none under a usual name.
  std::optional<TextSplitFiles> files(Split split) const;

  /// Says how the training text is read, and warns of what its first pairs show. `tokenizer` is an
  /// existing one that the text was not made for, or null.
  void review_training_text(const TokenizerFiles* tokenizer, std::ostream& log) const;

  bool trains_tokenizer(const TaskContext& context) const;
  /// That of the weights to start from, else the configured one, else one trained on the text.
  TokenizerFiles tokenizer(const TaskContext& context) const;
  /// For errors.
  std::string tokenizer_name() const;
  TextCache cache(std::ostream& log) const;

  const CorpusLimits& limits() const { return limits_; }
  int64_t batch_tokens() const { return batch_tokens_; }
  /// Of the validation and test lines; 0 for all.
  int64_t eval_limit() const { return eval_limit_; }

 private:
  struct SplitKey {
    SplitKey(const Section& data, const std::string& name, std::vector<std::string> usual_names);

    std::string key;
    bool is_given;
    /// The first of these that is in the folder counts, unless `files` were given.
    std::vector<std::string> names;
    std::optional<TextSplitFiles> files;
  };

  void read_tokenizer_keys(const Section& data);
  std::optional<TextSplitFiles> find(const SplitKey& split, bool is_required) const;
  TextSplitFiles two_files(const std::string& name) const;
  std::optional<TextSplitFiles> one_file(const std::string& name, bool is_required) const;
  TokenizerFiles existing_tokenizer(const WeightFile* weights) const;

  std::filesystem::path folder_;
  /// It has the languages too.
  ColumnChoice choice_;
  SplitKey train_;
  SplitKey validation_;
  SplitKey test_;

  TokenizerFiles::Type tokenizer_type_{};
  std::filesystem::path tokenizer_path_;
  TokenizerTraining tokenizer_training_;
  bool has_vocabulary_size_ = false;

  CorpusLimits limits_;
  int64_t batch_tokens_ = 0;
  int64_t eval_limit_ = 0;
  bool uses_cache_ = true;
  std::filesystem::path cache_folder_;
};

}  // namespace shflbw
