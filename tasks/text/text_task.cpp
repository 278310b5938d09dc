#include <map>
#include <ostream>

#include <shflbw/core/check.h>
#include <shflbw/core/stopwatch.h>
#include <shflbw/core/text/format.h>
#include <shflbw/data/text/length_batcher.h>
#include <shflbw/tasks/text/text_batch.h>
#include <shflbw/tasks/text/text_data.h>
#include <shflbw/tasks/text/text_model.h>
#include <shflbw/tasks/text/text_task.h>

namespace shflbw {
namespace {

/// Announces a corpus that is large enough to be waited for, then logs a line every few seconds.
CorpusProgress tokenizing_log(std::ostream& log) {
  return [&log, since_start = Stopwatch(), since_shown = Stopwatch()](int64_t done,
                                                                      int64_t total) mutable {
    constexpr int64_t kFewestAnnounced = 10'000;
    constexpr double kSecondsBetweenLines = 10;
    if (done == 0) {
      since_start = since_shown = {};
      if (total >= kFewestAnnounced)
        log << fmt::format("Tokenising {} pairs\n", format_count(total));
    } else if (since_shown.seconds() >= kSecondsBetweenLines) {
      const double left =
          since_start.seconds() * static_cast<double>(total - done) / static_cast<double>(done);
      log << fmt::format("Tokenised {} of {} pairs, {} left\n", format_count(done),
                         format_count(total), format_duration(left));
      since_shown = {};
    }
  };
}

/// A corpus cut into batches for teacher forcing.
class BatchedText {
 public:
  BatchedText(const ParallelFiles& files, const TextModel& model, const CorpusLimits& limits,
              const TextCache& cache, int64_t batch_tokens, const TaskContext& context)
      : special_(model.tokenizer().special_tokens()),
        seed_(context.seed),
        device_(context.device),
        corpus_(files, model.tokenizer_files(), limits, cache, tokenizing_log(context.log)),
        batcher_(lengths(), batch_tokens) {
    const std::string skipped = fmt::format(
        "{} with an empty side and {} with over {} tokens", format_count(corpus_.skipped_empty()),
        format_count(corpus_.skipped_long()), limits.max_length);
    if (corpus_.size() == 0) {
      fail_input("there is no usable pair in {}: {}", files.names(), skipped);
    }
    if (corpus_.skipped_empty() + corpus_.skipped_long() > 0) {
      context.log << fmt::format("warning: {}: pairs left out: {}\n", files.source.string(),
                                 skipped);
    }
  }

  const ParallelCorpus& corpus() const { return corpus_; }
  int64_t batch_count() const { return batcher_.batch_count(); }

  Batch batch(int64_t epoch, int64_t index, int part, int parts) {
    return gather(epoch, index).part(part, parts, device_);
  }

  TextBatchBuilder gather(int64_t epoch, int64_t index) {
    if (epoch_ != epoch) {
      batches_ = batcher_.batches(seed_, epoch);
      epoch_ = epoch;
    }
    TextBatchBuilder builder(special_);
    for (const int32_t pair : batches_.at(index)) {
      builder.add(corpus_.sentence(pair, Side::kSource), corpus_.sentence(pair, Side::kTarget));
    }
    return builder;
  }

 private:
  std::vector<PairLengths> lengths() const {
    const size_t source_extra = encoder_input({}, special_).size();
    std::vector<PairLengths> result(corpus_.size());
    for (int64_t pair = 0; pair < corpus_.size(); ++pair) {
      result[pair] = {
          static_cast<int32_t>(corpus_.sentence(pair, Side::kSource).size() + source_extra),
          static_cast<int32_t>(corpus_.sentence(pair, Side::kTarget).size() + 1)};
    }
    return result;
  }

  SpecialTokens special_;
  uint64_t seed_;
  Device device_;
  ParallelCorpus corpus_;
  LengthBatcher batcher_;
  std::optional<int64_t> epoch_;
  std::vector<LengthBatcher::Batch> batches_;
};

std::map<Split, TestText> read_held_out_text(const TextData& data, const TextModel& model,
                                             std::ostream& log) {
  std::map<Split, TestText> texts;
  for (const Split split : {Split::kValidation, Split::kTest}) {
    if (const auto files = data.files(split)) {
      texts[split] = TestText::read(*files, TestText::References::kNeeded, data.eval_limit(), log);
      model.review(texts[split], model.settings().scoring, "bleu.tokenize: ", log);
    }
  }
  return texts;
}

void warn_of_unknown_tokens(const ParallelCorpus& corpus, const ParallelFiles& files,
                            const Tokenizer& tokenizer, std::ostream& log) {
  for (const Side side : {Side::kSource, Side::kTarget}) {
    const std::vector<int64_t> lines = corpus.lines_with(tokenizer.unknown_id(side), side);
    if (lines.empty()) continue;
    const bool is_source = side == Side::kSource;
    log << fmt::format("warning: {}: the model cannot {} {}, for text that the tokenizer lacks\n",
                       (is_source ? files.source : files.target_file()).string(),
                       is_source ? "read all of" : "write all of", list_lines(lines));
  }
}

class TextTask final : public Task {
 public:
  TextTask(const TextData& data, const TextModel& model, const TaskContext& context)
      : model_(model),
        log_(context.log),
        held_out_(read_held_out_text(data, model, log_)),
        training_(data.training_files().pair(), model, data.limits(), data.cache(log_),
                  data.batch_tokens(), context) {
    warn_of_unknown_tokens(training_.corpus(), data.training_files().pair(), model.tokenizer(),
                           log_);
    if (const auto files = data.files(Split::kValidation)) {
      const CorpusLimits limits{model.settings().decoding.max_input_length,
                                std::ssize(held_out_.at(Split::kValidation).sources.lines)};
      validation_.emplace(files->pair(), model, limits, TextCache(), data.batch_tokens(), context);
    }
  }

  std::string metric() const override { return "bleu"; }
  std::string unit() const override { return "tokens"; }

  std::string description() const override {
    const auto lines = [&](Split split) {
      return has(split) ? format_count(std::ssize(held_out_.at(split).sources.lines)) : "no";
    };
    return fmt::format("{} training, {} validation and {} test pairs, {} pieces",
                       format_count(training_.corpus().size()), lines(Split::kValidation),
                       lines(Split::kTest), format_count(model_.tokenizer().size(Side::kTarget)));
  }

  int64_t batches_per_epoch() const override { return training_.batch_count(); }
  Batch training_batch(int64_t epoch, int64_t index, const BatchShare& share) override {
    return training_.batch(epoch, index, share.part, share.parts);
  }

  int64_t training_count(int64_t epoch, int64_t index, const BatchShare& share) override {
    return training_.gather(epoch, index).label_count(share.part, share.parts);
  }

  bool has(Split split) const override { return held_out_.contains(split); }

  void for_each_validation_batch(const Ranks& ranks,
                                 const std::function<void(const Batch&)>& visit) override {
    if (!validation_) return;
    for (int64_t i = 0; i < validation_->batch_count(); ++i) {
      const Batch batch = validation_->batch(0, i, ranks.rank(), ranks.size());
      if (batch.count > 0) visit(batch);
    }
  }

  Scores evaluate(Model& model, Split split, Ranks& ranks) override {
    const TextSettings& settings = model_.settings();
    return dynamic_cast<TextModel&>(model).score(held_out_.at(split), settings.decoding,
                                                 settings.scoring, ranks, log_);
  }

  Workload workload() override {
    const ParallelCorpus& corpus = (validation_ ? *validation_ : training_).corpus();
    std::vector<TokenIds> sentences;
    for (int64_t i = 0; i < std::min(corpus.size(), model_.settings().decoding.batch_size); ++i) {
      const auto tokens = corpus.sentence(i, Side::kSource);
      sentences.emplace_back(tokens.begin(), tokens.end());
    }
    return model_.workload_on(sentences);
  }

 private:
  const TextModel& model_;
  std::ostream& log_;
  std::map<Split, TestText> held_out_;
  BatchedText training_;
  std::optional<BatchedText> validation_;
};

class TextSetup final : public TaskSetup {
 public:
  TextSetup(TextSettings settings, TextData data)
      : settings_(std::move(settings)), data_(std::move(data)) {}

  std::unique_ptr<Model> make_model(const TaskContext& context) override {
    std::string inherited;
    if (const WeightFile* start = context.start) {
      inherited = is_model_file(*start) ? start->metadata.at(kModelConfigKey)
                                        : config_shown_by(start->tensors);
    }
    TextSettings settings = complete_text_settings(settings_, inherited);
    // Text that is misread may fail to give a tokenizer, so its warnings come first.
    if (data_.trains_tokenizer(context)) data_.review_training_text(nullptr, context.log);
    return std::make_unique<TextModel>(std::move(settings), data_.tokenizer(context),
                                       data_.tokenizer_name());
  }

  std::unique_ptr<Task> open(Model& model, const TaskContext& context) override {
    const auto& text_model = dynamic_cast<const TextModel&>(model);
    if (!data_.trains_tokenizer(context)) {
      data_.review_training_text(&text_model.tokenizer_files(), context.log);
    }
    return std::make_unique<TextTask>(data_, text_model, context);
  }

 private:
  TextSettings settings_;
  TextData data_;
};

std::unique_ptr<TaskSetup> read_text_setup(const std::string& type, const Section& root) {
  TextSettings settings = read_text_settings(type, root, root.section("model").has("init"));
  const Section data = root.section("data");
  data.keyword("type", "parallel_text", {"parallel_text"});
  return std::make_unique<TextSetup>(std::move(settings), TextData(data));
}

std::function<std::unique_ptr<Model>()> read_text_model(const std::string& type,
                                                        const Section& root,
                                                        const WeightFile& file) {
  const std::optional<TokenizerFiles> tokenizer = TokenizerFiles::restore(file);
  if (!tokenizer) root.fail("model", "is a translation model, but the file holds no tokenizer");
  return [settings = read_text_settings(type, root), files = tokenizer.value_or(TokenizerFiles())] {
    return std::make_unique<TextModel>(settings, files, "the model file");
  };
}

}  // namespace

ModelFamily text_family() {
  return {{"transformer", "gnmt"}, read_text_setup, read_text_model};
}

}  // namespace shflbw
