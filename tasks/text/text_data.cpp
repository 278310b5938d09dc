#include <ostream>

#include <shflbw/core/check.h>
#include <shflbw/tasks/config/choices.h>
#include <shflbw/tasks/text/text_data.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;

/// Less source text than this is tokenised in a moment, and is not worth a file in the user's
/// cache.
constexpr uintmax_t kMinCachedTextBytes = 256 << 10;

bool is_present(const fs::path& path) {
  std::error_code ignored;
  return fs::exists(path, ignored);
}

fs::path plain_or_gzipped(const fs::path& plain) {
  const fs::path gzipped = plain.string() + ".gz";
  return !is_present(plain) && is_present(gzipped) ? gzipped : plain;
}

void check_text_file(const fs::path& path, const std::string& key) {
  if (!is_present(path)) {
    fail_input(
        "{} does not exist. Check data.dir, data.{} and the languages data.source and "
        "data.target; scripts/fetch-data.sh downloads Multi30k",
        path.string(), key);
  }
  if (!fs::is_regular_file(path)) {
    fail_input("data.{}: {} must be a regular file, as it is read more than once", key,
               path.string());
  }
}

}  // namespace

TextData::SplitKey::SplitKey(const Section& data, const std::string& name,
                             std::vector<std::string> usual_names)
    : key(name), is_given(data.has(name)), names(std::move(usual_names)) {
  if (data.has_section(key)) {
    const Section section = data.section(key);
    files = {section.required_path("source"), section.paths("target")};
    if (files->targets.empty()) section.fail("target", "is required");
    if (key == "train" && files->targets.size() > 1) section.fail("target", "must be one file");
  } else if (is_given) {
    names = {data.text(key, kRequired)};
  }
}

TextData::TextData(const Section& data)
    : folder_(data.path("dir")),
      source_language_(data.text("source", "en")),
      target_language_(data.text("target", "de")),
      train_(data, "train", {"train"}),
      validation_(data, "validation", {"val", "valid", "dev"}),
      test_(data, "test", {"test", "test2016"}) {
  if (source_language_ == target_language_) {
    data.fail("target",
              fmt::format("must differ from data.source, but both are '{}'", source_language_));
  }
  read_tokenizer_keys(data);
  batch_tokens_ = data.integer("batch_tokens", 4096, Range::at_least(1));
  limits_.max_length = data.integer("max_length", limits_.max_length, Range::at_least(1));
  if (data.has("limit")) limits_.max_pairs = data.integer("limit", kRequired, Range::at_least(1));
  if (data.has("eval_limit"))
    eval_limit_ = data.integer("eval_limit", kRequired, Range::at_least(1));
  uses_cache_ = data.flag("cache", true);
  cache_folder_ = data.path("cache_dir");
}

void TextData::read_tokenizer_keys(const Section& data) {
  using Algorithm = TokenizerTraining::Algorithm;
  constexpr auto kSentencePiece = TokenizerFiles::Type::kSentencePiece;
  TokenizerTraining& training = tokenizer_training_;
  has_vocabulary_size_ = data.has("vocabulary");
  if (has_vocabulary_size_) training.size = data.integer("vocabulary", kRequired, {4, 1 << 20});

  const Section tokenizer = data.section("tokenizer");
  tokenizer_type_ = tokenizer.choice("type", kSentencePiece, to_choices(tokenizer_types()));
  tokenizer_path_ =
      tokenizer_type_ == kSentencePiece ? tokenizer.path("path") : tokenizer.required_path("path");
  training.algorithm =
      tokenizer.choice<Algorithm>("algorithm", training.algorithm,
                                  {{"unigram", Algorithm::kUnigram}, {"bpe", Algorithm::kBpe}});
  training.max_pairs = tokenizer.integer("sample_pairs", training.max_pairs, Range::at_least(1));
}

std::optional<TextSplitFiles> TextData::find(const SplitKey& split, bool is_required) const {
  const auto named = [&](const std::string& name) {
    return TextSplitFiles{plain_or_gzipped(folder_ / (name + "." + source_language_)),
                          {plain_or_gzipped(folder_ / (name + "." + target_language_))}};
  };
  std::optional<TextSplitFiles> found = split.files;
  for (const std::string& name : split.names) {
    if (!found && !folder_.empty() && (is_required || is_present(named(name).source))) {
      found = named(name);
    }
  }
  if (found) {
    check_text_file(found->source, split.key);
    for (const fs::path& target : found->targets) check_text_file(target, split.key);
  } else if (is_required) {
    fail_input("set data.dir, or give data.{} as {{source: FILE, target: FILE}}", split.key);
  }
  return found;
}

TextSplitFiles TextData::training_files() const {
  return find(train_, /*is_required=*/true).value();
}

std::optional<TextSplitFiles> TextData::files(Split split) const {
  const SplitKey& key = split == Split::kValidation ? validation_ : test_;
  return find(key, key.is_given);
}

std::string TextData::tokenizer_name() const {
  return tokenizer_path_.empty() ? "the tokenizer of model.init" : tokenizer_path_.string();
}

TokenizerFiles TextData::tokenizer(const TaskContext& context) const {
  if (context.start != nullptr) return existing_tokenizer(TokenizerFiles::restore(*context.start));
  if (!tokenizer_path_.empty()) return existing_tokenizer(std::nullopt);
  const ParallelFiles text = training_files().pair();
  context.log << fmt::format("Preparing a vocabulary of {} pieces\n", tokenizer_training_.size);
  return train_tokenizer(text, tokenizer_training_, cache(context.log));
}

TokenizerFiles TextData::existing_tokenizer(const std::optional<TokenizerFiles>& stored) const {
  if (!stored && tokenizer_path_.empty()) {
    fail_input(
        "the weights come without a tokenizer, and a new one would not match them. Set "
        "data.tokenizer.path to the one that they were trained with");
  }
  TokenizerFiles files =
      tokenizer_path_.empty() ? *stored : TokenizerFiles::read(tokenizer_type_, tokenizer_path_);
  if (stored && files != *stored) {
    fail_input(
        "{} is not the tokenizer that the weights were trained with. Remove data.tokenizer to use "
        "the one in the model file",
        tokenizer_name());
  }
  if (!has_vocabulary_size_) return files;
  const int64_t size = make_tokenizer(files, tokenizer_name())->size(Side::kTarget);
  if (size != tokenizer_training_.size) {
    fail_input("data.vocabulary is {}, but {} has {} pieces. Set it to that, or to null",
               tokenizer_training_.size, tokenizer_name(), size);
  }
  return files;
}

TextCache TextData::cache(std::ostream& log) const {
  const bool is_small = fs::file_size(training_files().source) < kMinCachedTextBytes;
  if (!uses_cache_ || (cache_folder_.empty() && is_small)) return {};
  return {cache_folder_.empty() ? TextCache::default_folder() : cache_folder_,
          [&log](const std::string& message) { log << "warning: " << message << '\n'; }};
}

}  // namespace shflbw
