// The sentences of a cut without training. The dense model's translations are their targets.

#include <algorithm>
#include <ostream>
#include <unordered_set>
#include <utility>

#include <shflbw/core/check.h>
#include <shflbw/core/random.h>
#include <shflbw/core/text/format.h>
#include <shflbw/data/metrics/unspaced_text.h>
#include <shflbw/data/text/length_batcher.h>
#include <shflbw/data/text/unicode.h>
#include <shflbw/tasks/text/text_batch.h>
#include <shflbw/tasks/text/text_model.h>

namespace shflbw {
namespace {

/// The lines that are neither blank nor copies, in an order that is random but always alike.
std::vector<size_t> drawn_lines(const Sentences& lines) {
  std::vector<size_t> numbers;
  std::unordered_set<std::string_view> seen;
  for (size_t i = 0; i < lines.size(); ++i) {
    if (!is_blank(lines[i]) && seen.insert(lines[i]).second) numbers.push_back(i);
  }
  Random(0).shuffle(numbers);
  return numbers;
}

constexpr int64_t kSampleBatchTokens = 1024;

class SampledText final : public Task {
 public:
  SampledText(const TextModel& model, std::span<const std::string> sources,
              std::span<const std::string> targets, TestText test, const ScoreOptions& scoring,
              std::ostream& log)
      : model_(model),
        test_(std::move(test)),
        scoring_(scoring),
        log_(log),
        sources_(encode_all(sources, Side::kSource)),
        targets_(encode_all(targets, Side::kTarget)),
        batcher_(pair_lengths(), kSampleBatchTokens),
        batches_(batcher_.batches(0, epoch_)) {}

  std::string metric() const override { return "bleu"; }
  std::string unit() const override { return "tokens"; }
  std::string description() const override {
    return fmt::format("{} training and {} test sentences", format_count(std::ssize(sources_)),
                       format_count(std::ssize(test_.sources.lines)));
  }

  int64_t batches_per_epoch() const override { return std::ssize(batches_); }
  Batch training_batch(int64_t epoch, int64_t index, const BatchShare& share) override {
    if (std::exchange(epoch_, epoch) != epoch) batches_ = batcher_.batches(0, epoch);
    TextBatchBuilder builder(model_.tokenizer().special_tokens());
    for (const int32_t pair : batches_.at(index)) builder.add(sources_[pair], targets_[pair]);
    return builder.part(share.part, share.parts, model_.network().device());
  }

  bool has(Split split) const override { return split == Split::kTest; }
  void for_each_validation_batch(const Ranks& /*ranks*/,
                                 const std::function<void(const Batch&)>& visit) override {
    constexpr size_t kAtOnce = 16;
    const Sentences& sources = test_.sources.lines;
    for (size_t first = 0; first < sources.size(); first += kAtOnce) {
      TextBatchBuilder builder(model_.tokenizer().special_tokens());
      for (size_t i = first; i < std::min(first + kAtOnce, sources.size()); ++i) {
        builder.add(encode(sources[i], Side::kSource),
                    encode(test_.references.front().lines[i], Side::kTarget));
      }
      visit(builder.part(0, 1, model_.network().device()));
    }
  }
  Scores evaluate(Model& model, Split /*split*/, Ranks& ranks) override {
    return dynamic_cast<TextModel&>(model).score(test_, model_.settings().decoding, scoring_, ranks,
                                                 log_);
  }

  Workload workload() override {
    const int64_t count = std::min(std::ssize(sources_), model_.settings().decoding.batch_size);
    return model_.workload_on({sources_.begin(), sources_.begin() + count});
  }

 private:
  TokenIds encode(const std::string& line, Side side) const {
    TokenIds tokens = model_.tokenizer().encode(line, side);
    tokens.resize(std::min(std::ssize(tokens), model_.settings().decoding.max_input_length));
    return tokens;
  }

  std::vector<TokenIds> encode_all(std::span<const std::string> lines, Side side) const {
    std::vector<TokenIds> encoded;
    for (const std::string& line : lines) encoded.push_back(encode(line, side));
    return encoded;
  }

  std::vector<PairLengths> pair_lengths() const {
    std::vector<PairLengths> lengths(sources_.size());
    for (size_t i = 0; i < lengths.size(); ++i) {
      lengths[i] = {static_cast<int32_t>(sources_[i].size() + 1),
                    static_cast<int32_t>(targets_[i].size() + 1)};
    }
    return lengths;
  }

  const TextModel& model_;
  TestText test_;
  ScoreOptions scoring_;
  std::ostream& log_;
  std::vector<TokenIds> sources_;
  std::vector<TokenIds> targets_;
  LengthBatcher batcher_;
  int64_t epoch_ = 0;
  std::vector<LengthBatcher::Batch> batches_;
};

}  // namespace

Sample TextModel::open_sample(const SampleRequest& request, std::ostream& log) const {
  constexpr int64_t kUsualCount = 3000;
  constexpr int64_t kUsualLimit = 1000;
  const TextSplitFiles files = TextSplitFiles::from_options(request.data, request.source,
                                                            request.references, request.columns);
  const TestText all = TestText::read(files, TestText::References::kOptional, 0, log);
  const bool has_answers = !all.references.empty();
  std::vector<size_t> drawn = drawn_lines(all.sources.lines);
  const int64_t copies =
      std::ranges::count_if(all.sources.lines, [](const auto& line) { return !is_blank(line); }) -
      std::ssize(drawn);
  warn_of_copies(copies, files.source, log);
  // Translating a sentence costs more than a step on it, so a recovery sees each several times.
  constexpr int64_t kNewSentencesAStep = 16;
  constexpr int64_t kMostToRecoverOn = 20'000;
  const int64_t calibrating = request.count > 0 ? request.count : kUsualCount;
  const int64_t count = calibration_share(
      std::ssize(drawn), copies,
      std::max(calibrating,
               std::min(request.recovery_steps.value_or(0) * kNewSentencesAStep, kMostToRecoverOn)),
      files.source);
  const int64_t limit =
      std::min(std::ssize(drawn) - count, request.limit > 0 ? request.limit : kUsualLimit);
  drawn.resize(count + limit);
  const NumberedLines sources = all.select(std::span(drawn).first(count)).sources;
  TestText test = all.select(std::span(drawn).last(limit));

  ScoreOptions scoring = settings_.scoring;
  if (!request.tokenize.empty()) scoring.tokenizer = bleu_tokenizers().at(request.tokenize);
  std::ranges::sort(drawn);
  review(all.select(drawn), scoring, "--tokenize ", log);
  log << fmt::format("Translating {} sentences with the dense model\n",
                     format_count(count + (has_answers ? 0 : limit)));
  Translator translator(*network_, *tokenizer_, settings_.decoding, log);
  if (!has_answers) {
    const NumberedLines& answers = test.references.emplace_back(NumberedLines{
        "the dense model's translation", translator.translate(test.sources), test.sources.numbers});
    warn_of_unspaced_text(answers.lines, answers.name, scoring.tokenizer, "--tokenize ", log);
  }
  const Sentences targets = translator.translate(sources);
  const auto task_on = [&](int64_t pairs) {
    return std::make_unique<SampledText>(*this, std::span(sources.lines).first(pairs),
                                         std::span(targets).first(pairs), test, scoring, log);
  };
  Sample sample{task_on(std::min(calibrating, count)), has_answers, std::min(calibrating, count),
                limit};
  if (request.recovery_steps) sample.recovery = task_on(count);
  return sample;
}

}  // namespace shflbw
