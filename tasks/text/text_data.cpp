#include <ostream>

#include <shflbw/core/check.h>
#include <shflbw/data/text/unicode.h>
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

bool names_one_file(const fs::path& name) {
  return is_listed(name.extension().string(), ".tsv .jsonl .json .txt .csv .gz");
}

void check_text_file(const fs::path& path, const std::string& key) {
  if (!is_present(path)) {
    fail_input(
        "{} does not exist. Check data.dir, data.{} and the languages data.source and "
        "data.target, or give one .tsv or .jsonl file of pairs; scripts/fetch-data.sh downloads "
        "Multi30k",
        path.string(), key);
  }
  if (!fs::is_regular_file(path)) {
    fail_input("data.{}: {} must be a regular file, as it is read more than once", key,
               path.string());
  }
}

/// NVIDIA's GNMT fills its vocabulary up to a multiple of 8, but not when it trains in f32.
void fit_gnmt_vocabulary(const TensorMap& weights, const std::string& name, TokenizerFiles& files) {
  const auto classifier = weights.find("decoder.classifier.classifier.bias");
  if (files.type != TokenizerFiles::Type::kNvidiaGnmt || classifier == weights.end()) return;
  TokenizerFiles unfilled = files;
  unfilled.bytes[TokenizerFiles::kSize] = "1";
  const int64_t size = make_tokenizer(unfilled, name)->size(Side::kTarget);
  if (size == classifier->second.size() && size % 8 != 0) {
    files.bytes[TokenizerFiles::kSize] = std::to_string(size);
  }
}

}  // namespace

TextData::SplitKey::SplitKey(const Section& data, const std::string& name,
                             std::vector<std::string> usual_names)
    : key(name), is_given(data.has(name)), names(std::move(usual_names)) {
  if (data.has_section(key)) {
    const Section section = data.section(key);
    files = {section.required_path("source"), section.paths("target")};
    if (files->targets.empty()) {
      section.fail("target",
                   fmt::format("is required; for one file of pairs, write {}: FILE", key));
    }
    if (key == "train" && files->targets.size() > 1) section.fail("target", "must be one file");
  } else if (is_given && !data.has("dir")) {
    files = TextSplitFiles{data.required_path(key)};
  } else if (is_given) {
    names = {data.text(key, kRequired)};
  }
}

TextData::TextData(const Section& data)
    : folder_(data.path("dir")),
      choice_{.source_language = data.text("source", "en"),
              .target_language = data.text("target", "de")},
      train_(data, "train", {"train"}),
      validation_(data, "validation", {"val", "valid", "dev", "validation"}),
      test_(data, "test", {"test", "test2016"}) {
  if (choice_.source_language == choice_.target_language) {
    data.fail("target", fmt::format("must differ from data.source, but both are '{}'",
                                    choice_.source_language));
  }
  if (data.has("columns")) {
    choice_.columns = data.texts("columns");
    if (choice_.columns.size() < 2) data.fail("columns", "must list the source and the target");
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
  if (tokenizer.has("normalization")) {
    training.folds =
        tokenizer.choice<bool>("normalization", kRequired, {{"none", false}, {"nfkc", true}});
  }
}

TextSplitFiles TextData::two_files(const std::string& name) const {
  return {plain_or_gzipped(folder_ / (name + "." + choice_.source_language)),
          {plain_or_gzipped(folder_ / (name + "." + choice_.target_language))}};
}

std::optional<TextSplitFiles> TextData::one_file(const std::string& name, bool is_required) const {
  for (const std::string suffix : {".tsv", ".jsonl", ".json", ""}) {
    // Beside text in two files, a "test.json" or a "test" is more likely something else.
    const bool is_doubtful = suffix == ".json" || suffix.empty();
    const fs::path path = plain_or_gzipped(folder_ / (name + suffix));
    if (!is_present(path) || fs::is_directory(path)) continue;
    if (is_required || !is_doubtful || training_files().targets.empty()) {
      return TextSplitFiles{path};
    }
  }
  return std::nullopt;
}

std::optional<TextSplitFiles> TextData::find(const SplitKey& split, bool is_required) const {
  std::optional<TextSplitFiles> found = split.files;
  if (!found && !folder_.empty()) {
    for (const std::string& name : split.names) {
      if (!found && is_present(two_files(name).source)) found = two_files(name);
    }
    for (const std::string& name : split.names) {
      if (!found) found = one_file(name, is_required);
    }
    // What the error will name.
    if (!found && is_required) {
      const std::string& name = split.names.front();
      found = names_one_file(name) ? TextSplitFiles{folder_ / name} : two_files(name);
    }
  }
  if (found) {
    found->choice = choice_;
    check_text_file(found->source, split.key);
    for (const fs::path& target : found->targets) check_text_file(target, split.key);
  } else if (is_required) {
    fail_input(
        "set data.dir, or give data.{} as {{source: FILE, target: FILE}} or as one file of pairs",
        split.key);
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

void TextData::review_training_text(const TokenizerFiles* tokenizer, std::ostream& log) const {
  const ParallelFiles text = training_files().pair();
  PairReader reader(text);
  log << reader.notes();
  NumberedLines sources{text.source.string()};
  NumberedLines targets{text.target_file().string()};
  for (SentencePair pair; pair.line < PairTable::kLayoutLines && reader.next(pair);) {
    sources.add(pair.source, pair.line);
    targets.add(pair.target, pair.line);
  }
  warn_of_layout(sources, log);
  if (targets.lines != sources.lines) warn_of_layout(targets, log);
  warn_of_equal_sides(sources, targets, log);
  // A dictionary only joins the pieces that it is given.
  if (tokenizer != nullptr && !tokenizer->bytes.contains("dictionary") &&
      !tokenizer_training_.folds) {
    warn_of_folding(targets, *make_tokenizer(*tokenizer, tokenizer_name()), log);
  }
}

std::string TextData::tokenizer_name() const {
  return tokenizer_path_.empty() ? "the tokenizer of model.init" : tokenizer_path_.string();
}

bool TextData::trains_tokenizer(const TaskContext& context) const {
  return context.start == nullptr && tokenizer_path_.empty();
}

TokenizerFiles TextData::tokenizer(const TaskContext& context) const {
  if (!trains_tokenizer(context)) return existing_tokenizer(context.start);
  const ParallelFiles text = training_files().pair();
  context.log << fmt::format("Preparing a vocabulary of {} pieces\n", tokenizer_training_.size);
  return train_tokenizer(text, tokenizer_training_, cache(context.log));
}

TokenizerFiles TextData::existing_tokenizer(const WeightFile* weights) const {
  const auto stored = weights != nullptr ? TokenizerFiles::restore(*weights) : std::nullopt;
  if (!stored && tokenizer_path_.empty()) {
    fail_input(
        "the weights come without a tokenizer, and a new one would not match them. Set "
        "data.tokenizer.path to the one that they were trained with");
  }
  TokenizerFiles files =
      tokenizer_path_.empty() ? *stored : TokenizerFiles::read(tokenizer_type_, tokenizer_path_);
  if (stored && !files.has_same_files(*stored)) {
    fail_input(
        "{} is not the tokenizer that the weights were trained with. Remove data.tokenizer to use "
        "the one in the model file",
        tokenizer_name());
  }
  if (stored) {
    files = *stored;
  } else if (weights != nullptr) {
    fit_gnmt_vocabulary(weights->tensors, tokenizer_name(), files);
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
