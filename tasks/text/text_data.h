#pragma once

// The `data` section of a translation run, and the files and tokenizer that it stands for.

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include <shflbw/data/text/train_tokenizer.h>
#include <shflbw/tasks/task.h>

namespace shflbw {

struct TextSplitFiles {
  std::filesystem::path source;
  /// The references. Losses use the first.
  std::vector<std::filesystem::path> targets;

  ParallelFiles pair() const { return {source, targets.front()}; }
};

class TextData {
 public:
  explicit TextData(const Section& data);

  TextSplitFiles training_files() const;
  /// Nothing if the split was not named and the folder has none under a usual name.
  std::optional<TextSplitFiles> files(Split split) const;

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
  TokenizerFiles existing_tokenizer(const std::optional<TokenizerFiles>& stored) const;

  std::filesystem::path folder_;
  std::string source_language_;
  std::string target_language_;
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
