#include <algorithm>
#include <sstream>

#include <fmt/core.h>
#include <gtest/gtest.h>

#include <shflbw/app/cli/command.h>
#include <shflbw/data/text/tokenizer.h>

#include "app/translation_runs.h"

namespace shflbw {
namespace {

using test::Arguments;
using test::Outcome;
using test::run_shflbw;
using testing::IsSubstring;

std::vector<std::string> output_lines(const Outcome& outcome) {
  std::vector<std::string> lines;
  std::istringstream stream(outcome.out);
  for (std::string line; std::getline(stream, line);) lines.push_back(line);
  return lines;
}

void expect_text_refusal(const Outcome& outcome, const std::string& message) {
  EXPECT_EQ(outcome.status, 2) << outcome.err;
  EXPECT_PRED_FORMAT2(IsSubstring, message, outcome.err);
}

class Translation : public test::TranslationRuns {
 protected:
  void expect_learning_and_pruning(const std::string& network) {
    train({"stages=[{type: train, steps: 300}, {type: prune}, {type: finetune, steps: 60}]"},
          network);
    const JsonValue summary = JsonValue::parse(test::file_bytes(path("first/summary.json")), "");
    EXPECT_EQ(summary["metric"].text(), "bleu");
    EXPECT_GT(summary["sparse"].number(), 90);
    EXPECT_NEAR(summary["sparse"].number(), summary["masked"].number(), 0.1);

    const Outcome batched = translate(held_out.english);
    EXPECT_EQ(translate(held_out.english, {"--batch-size", "1"}).out, batched.out);
    EXPECT_EQ(translate(held_out.english, {"--kernels", "dense"}).out, batched.out);
    const Outcome score =
        run_shflbw({"score", "--hyp", "-", "--ref", path("test.de"), "--json"}, batched.out);
    const Outcome eval = run_shflbw({"eval", model, "--source", path("test.en"), "--reference",
                                     path("test.de"), "--threads", "1", "--json"});
    EXPECT_EQ(score.json()["score"].number(), summary["sparse"].number());
    EXPECT_EQ(eval.json()["bleu"].number(), summary["sparse"].number());
    EXPECT_EQ(eval.json()["signature"].text(), score.json()["signature"].text());
    EXPECT_GT(eval.json()["chrf"].number(), 90);
    EXPECT_EQ(eval.json()["count"].integer(), 20);
  }
};

TEST_F(Translation, ATransformerLearnsAndSurvivesPruning) {
  expect_learning_and_pruning(kTransformer);
}

TEST_F(Translation, GnmtLearnsAndSurvivesPruning) {
  expect_learning_and_pruning(kGnmt);
}

TEST_F(Translation, GivesALineForALineAndReportsCuts) {
  train();
  std::string long_line;
  for (int word = 0; word < 5000; ++word) long_line += "dogs ";
  const Outcome outcome = translate("two dogs\n\n \t\u00A0\n" + long_line + "\nfive\u2028birds",
                                    {"--max-input-length", "40"});
  const auto lines = output_lines(outcome);
  ASSERT_EQ(lines.size(), 5) << outcome.err;
  EXPECT_EQ(lines[0] + "\n", translate("two dogs\r\n").out);
  EXPECT_EQ(lines[1] + lines[2], "");
  for (const int sentence : {0, 3, 4}) EXPECT_NE(lines[sentence], "");
  EXPECT_PRED_FORMAT2(IsSubstring, "line 4 has 5000 tokens and is cut to the first 40",
                      outcome.err);
  EXPECT_EQ(translate("").out, "");
  EXPECT_EQ(translate("two dogs\n\n", {"--json"}).json()["translations"].items().at(0).text(),
            lines[0]);
}

TEST_F(Translation, AModelThatPrefersBlanksStillSaysSomething) {
  train({"model.output_bias=true"});
  WeightFile file = read_weight_file(model);
  const auto tokenizer = make_tokenizer(TokenizerFiles::restore(file).value(), model);
  std::vector<float> bias(tokenizer->size(Side::kTarget));
  for (int32_t id = 0; id < std::ssize(bias); ++id) {
    // The word mark, the start and end tokens, and <unk>.
    if (id == 0 || tokenizer->decode(TokenIds{id}).empty()) bias[id] = 50;
  }
  file.tensors.at("decoder.output_projection.bias") = Tensor::from(bias);
  write_weight_file(model, file);
  for (const char* beam : {"1", "4"}) {
    const auto lines = output_lines(translate(held_out.english, {"--beam", beam}));
    ASSERT_EQ(lines.size(), 20);
    for (const std::string& line : lines) {
      EXPECT_NE(line.find_first_not_of(' '), std::string::npos);
      EXPECT_EQ(line.find("⁇"), std::string::npos);
    }
  }
}

/// Hands over one line at a time, and notes how many answers had been written by then.
class TypedLines : public std::streambuf {
 public:
  explicit TypedLines(const std::ostringstream& answers) : answers_(answers) {}

  std::vector<int64_t> answers_seen;

 private:
  int_type underflow() override {
    if (answers_seen.size() == 3) return traits_type::eof();
    answers_seen.push_back(std::ranges::count(answers_.str(), '\n'));
    setg(line_.data(), line_.data(), line_.data() + line_.size());
    return line_.front();
  }

  const std::ostringstream& answers_;
  std::string line_ = "two dogs\n";
};

TEST_F(Translation, AnswersEachLineBeforeWaitingForTheNext) {
  train();
  std::ostringstream out;
  std::ostringstream err;
  TypedLines typed(out);
  std::istream in(&typed);
  EXPECT_EQ(run_command_line({"translate", model, "--threads", "1"}, {in, out, err}), 0);
  EXPECT_EQ(typed.answers_seen, (std::vector<int64_t>{0, 1, 2}));
}

TEST_F(Translation, LinesBeforeABadOneAreTranslated) {
  train();
  const Outcome outcome = translate("two dogs\nf\xFCnf\nbirds\n");
  expect_text_refusal(outcome, "standard input:2: byte 0xFC");
  EXPECT_EQ(outcome.out, translate("two dogs\n").out);
  expect_text_refusal(run_shflbw({"eval", model, "--data", path(".")}), "--source");
}

TEST_F(Translation, InitBringsItsArchitectureDecodingAndTokenizer) {
  train({"decode.beam=3"});
  write_split("train", test::toy_text(50, 9));
  const std::string init = "{type: transformer, init: first/model.safetensors, dropout: 0.25}";
  const Outcome outcome = run("second", {"data.vocabulary=null"}, init);
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  const WeightFile second = read_weight_file(path("second/model.safetensors"));
  EXPECT_TRUE(TokenizerFiles::restore(second) == TokenizerFiles::restore(read_weight_file(model)));
  const JsonValue config = JsonValue::parse(second.metadata.at("config"), "");
  EXPECT_EQ(config["model"]["width"].integer(), 32);
  EXPECT_EQ(config["model"]["dropout"].number(), 0.25);
  EXPECT_EQ(config["decode"]["beam"].integer(), 3);
  EXPECT_FALSE(config["model"].has("init"));
}

TEST_F(Translation, ATokenizerThatDoesNotMatchTheWeightsIsCaught) {
  train();
  const std::string init = "model.init=" + model;
  const std::string other = test::fixture("marian_tokenizer/source.spm").string();
  expect_text_refusal(run("a", {init, "data.tokenizer.path=" + other}), "is not the tokenizer");
  expect_text_refusal(run("b", {init, "data.vocabulary=149"}), "has 150 pieces");
  expect_text_refusal(run("c", {init}, kGnmt), "are of a transformer");
  write_weight_file(model, {.tensors = read_weight_file(model).tensors});
  expect_text_refusal(run("d", {init}), "data.tokenizer.path");
}

TEST_F(Translation, TakesExplicitFilesAndAnExistingTokenizer) {
  const std::string spm = test::fixture("marian_tokenizer/target.spm").string();
  train({"data.tokenizer.path=" + spm, "data.vocabulary=null", "data.dir=null", "data.limit=7",
         fmt::format("data.train={{source: '{}', target: '{}'}}", path("val.en"), path("val.de")),
         fmt::format("data.test={{source: '{0}', target: ['{0}', '{1}']}}", path("val.en"),
                     path("val.de"))});
  EXPECT_EQ(read_weight_file(model).assets.at("tokenizer.model"), test::file_bytes(spm));
}

TEST_F(Translation, SaysThatItIsTokenisingALargeCorpus) {
  write_split("train", test::toy_text(10'000));
  const Outcome outcome = run("out", {"data.cache=false", "data.tokenizer.sample_pairs=300"});
  EXPECT_EQ(outcome.status, 0) << outcome.err;
  EXPECT_PRED_FORMAT2(IsSubstring, "Tokenising 10,000 pairs\n", outcome.err);
}

TEST_F(Translation, FaultsInTheDataAreNamedBeforeTraining) {
  expect_text_refusal(run("a", {"data.vocabulary=8000"}), "Ask for at most");
  expect_text_refusal(run("b", {"data.test=newstest"}), "newstest.en does not exist");
  expect_text_refusal(run("c", {"data.max_length=2"}), "no usable pair");
  expect_text_refusal(run("d", {"model.heads=5"}), "must divide the width");
  expect_text_refusal(run("e", {"decode.coverage_penalty=0.1"}), "must be 0 for a Transformer");
  folder.write("test.de", "eins\n");
  expect_text_refusal(run("f"), "test.en has 20 lines but " + path("test.de") + " has 1");
}

TEST(ScoreCommand, PrintsSacreBleusNumbers) {
  const auto file = [](const char* name) {
    return (test::fixture("scores/tricky") / name).string();
  };
  const auto score = [&](Arguments flags) {
    flags.insert(flags.begin(),
                 {"score", "--hyp", file("0.txt"), "--ref", file("1.txt"), file("2.txt")});
    return run_shflbw(flags);
  };
  EXPECT_NEAR(score({"--json", "--tokenize", "intl", "--lowercase"}).json()["score"].number(),
              76.3205, 1e-4);
  EXPECT_NEAR(score({"--json", "--metric", "chrf"}).json()["score"].number(), 71.6573, 1e-4);
  EXPECT_PRED_FORMAT2(
      IsSubstring,
      " = 78.09 84.2/80.0/76.9/71.8 (BP = 1.000 ratio = 1.017 hyp_len = 120 ref_len = 118)",
      score({}).out);
}

TEST(ScoreCommand, RefusesFilesThatDoNotMatch) {
  const test::TempDir folder;
  const std::string two = folder.write("two", "a b\nc\n").string();
  const std::string empty = folder.write("empty", "").string();
  expect_text_refusal(run_shflbw({"score", "--hyp", "-", "--ref", two}, "a b\n"),
                      "standard input has 1 lines but " + two + " has 2");
  expect_text_refusal(run_shflbw({"score", "--hyp", empty, "--ref", empty}), "nothing to score");
}

}  // namespace
}  // namespace shflbw
