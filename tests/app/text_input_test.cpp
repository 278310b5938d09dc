// Text as users bring it to `run`, `eval`, `prune`, `translate` and `score`.

#include <sstream>

#include <fmt/core.h>
#include <gmock/gmock.h>

#include <shflbw/core/io/weight_file.h>

#include "app/translation_runs.h"

namespace shflbw::test {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;
using ::testing::Not;

/// A line for each pair, in which {0} is the English and {1} the German.
std::string in_one_file(const ToyText& text, const std::string& line) {
  std::istringstream english(text.english);
  std::istringstream german(text.german);
  std::string file;
  for (std::string en, de; std::getline(english, en) && std::getline(german, de);) {
    file += fmt::format(fmt::runtime(line), en, de) + "\n";
  }
  return file;
}

class TextInput : public TranslationRuns {
 protected:
  static constexpr const char* kRecord = R"({{"translation": {{"de": "{1}", "en": "{0}"}}}})";

  std::string write(const std::string& name, const std::string& text) const {
    return folder.write(name, text).string();
  }
  static Outcome command(Arguments arguments, const Arguments& more) {
    arguments.insert(arguments.end(), more.begin(), more.end());
    arguments.insert(arguments.end(), {"--threads", "1", "--json"});
    return run_shflbw(arguments);
  }
  Outcome eval(const Arguments& flags) const { return command({"eval", model}, flags); }
  Outcome prune(const Arguments& flags) const {
    return command({"prune", model, "-o", path("cut.safetensors"), "--sparsity", "0.5", "--vector",
                    "4", "--samples", "8", "--allocation", "uniform"},
                   flags);
  }
};

TEST_F(TextInput, OneFileTrainsTheSameModelAsTwo) {
  train();
  EXPECT_EQ(read_weight_file(model).format_version, 1);
  write("one/train.tsv", "de\tid\ten\n" + in_one_file(toy_text(300, 1), "{1}\t7\t{0}"));
  write("one/validation.jsonl", in_one_file(toy_text(10, 2), kRecord));
  write("one/test.json", in_one_file(held_out, R"({{"source": "{0}", "target": "{1}"}})"));
  const Outcome found = run("found", {"data.dir=" + path("one")});
  EXPECT_THAT(found.err, AllOf(HasSubstr("300 training, 10 validation and 20 test pairs"),
                               HasSubstr("the source is column 3 ('en')"), Not(HasSubstr("warn"))));
  run("named", {"data.dir=null", "data.train=" + path("one/train.tsv")});
  for (const char* out : {"found/model.safetensors", "named/model.safetensors"}) {
    EXPECT_TRUE(file_bytes(path(out)) == file_bytes(model)) << out;
  }
  EXPECT_THAT(run("absent", {"data.train=pairs.tsv"}).err, HasSubstr("pairs.tsv does not exist"));
}

TEST_F(TextInput, EvalAndPruneTakeOneFile) {
  train({"stages=[{type: train, steps: 60}]"});
  const Outcome two = eval({"--source", path("test.en"), "--reference", path("test.de")});
  EXPECT_GT(two.json()["chrf"].number(), 0);
  const std::string table = write("pairs.txt", in_one_file(held_out, "{0}\t{1}") + "\n");
  const std::string records = write("pairs.jsonl", in_one_file(held_out, kRecord));
  EXPECT_EQ(eval({"--source", table}).out, two.out);
  EXPECT_EQ(eval({"--data", records, "--columns", "en,de"}).out, two.out);
  EXPECT_THAT(eval({"--source", records}).err, HasSubstr("--columns SOURCE,TARGET"));
  EXPECT_THAT(eval({"--source", path("test.en")}).err, HasSubstr("--source and --reference"));
  EXPECT_THAT(eval({"--source", table, "--reference", table}).err,
              AllOf(HasSubstr("as both the source and the target"), HasSubstr("tab-separated")));

  const JsonValue cut = prune({"--source", table, "--tokenize", "char"}).json();
  EXPECT_TRUE(cut["has_answers"].boolean());
  EXPECT_THAT(cut["details"]["dense"]["signature"].text(), HasSubstr("tok:char"));
}

TEST_F(TextInput, OneFileAsBothSidesDrawsAWarning) {
  const std::string table = write("pairs.tsv", in_one_file(toy_text(300, 1), "{0}\t{1}"));
  EXPECT_THAT(run("out", {fmt::format("data.train={{source: '{0}', target: '{0}'}}", table)}).err,
              HasSubstr("warning: " + table + " gives the same text as both"));
}

TEST_F(TextInput, TextThatTheTokenizerLacksIsReportedWithItsLine) {
  train();
  std::string input = "two dogs\n";
  for (int line = 0; line < 5; ++line) input += "Собака бежит\n";
  EXPECT_THAT(translate(input + "two dogs ☃\n").err,
              AllOf(HasSubstr("line 2 is mostly text that the tokenizer lacks"),
                    HasSubstr("likewise lines 5, 6:"), HasSubstr("line 7 has text"),
                    HasSubstr("'☃'"), Not(HasSubstr("line 1"))));
  EXPECT_EQ(translate(held_out.english).err, "");
  const std::string table = write("t.tsv", "source\ttarget\n\nСобака\tzwei\ntwo\tдве\ntwo\t\n");
  EXPECT_THAT(eval({"--source", table}).err,
              AllOf(HasSubstr("t.tsv: line 3 is mostly"), HasSubstr("t.tsv: line 4 is mostly"),
                    HasSubstr("only one side has text on line 5")));

  write_split("train", {"two\n\ntwo\n", "zwei\n\nдве\n"});
  EXPECT_THAT(run("tuned", {"model.init=" + model}).err,
              HasSubstr("train.de: the model cannot write all of line 3"));
}

TEST_F(TextInput, AnExistingTokenizerThatFoldsTheTargetsIsReported) {
  train({"data.tokenizer.normalization=nfkc"});
  write_split("train", {"two\ntwo\n", "zwei\nｚwei\n"});
  EXPECT_THAT(run("tuned", {"model.init=" + model}).err,
              HasSubstr("rewrites characters such as 'ｚ' on line 2"));
}

TEST_F(TextInput, ACheckpointWithoutTheFoldingKeyResumesUnderIt) {
  train();
  const Outcome outcome = run_shflbw({"run", path("first/config.yaml"), "--out", path("first"),
                                      "--resume", "--set", "data.tokenizer.normalization=nfkc"});
  EXPECT_EQ(outcome.status, 0) << outcome.err;
}

TEST_F(TextInput, LinesThatEndInCrAloneAreReported) {
  train();
  const std::string warning = ": line 1 holds a carriage return";
  const std::string english = write("mac.en", "two dogs\rfive birds\r");
  const std::string german = write("mac.de", "zwei Hunde\rfünf Vögel\r");
  EXPECT_THAT(translate(file_bytes(english)).err, HasSubstr("standard input" + warning));
  EXPECT_EQ(translate("two dogs\r\nfive birds\r\r\n").err, "");
  for (const Outcome& outcome : {eval({"--source", english, "--reference", german}),
                                 run_shflbw({"score", "--hyp", english, "--ref", german}),
                                 run("a", {"data.train=mac"}), run("b", {"data.test=mac"})}) {
    EXPECT_THAT(outcome.err, AllOf(HasSubstr(english + warning), HasSubstr(german + warning)));
  }
}

TEST_F(TextInput, BleuOfTextWithoutSpacesNeedsItsOwnTokenizer) {
  std::string lines;
  for (int line = 0; line < 20; ++line) lines += "他昨天买了一本很有意思的书。\n";
  const std::string chinese = write("test.de", lines);
  EXPECT_THAT(run("first").err, HasSubstr("Use bleu.tokenize: zh"));
  const Arguments files{"--source", path("test.en"), "--reference", chinese};
  for (const Outcome& outcome :
       {eval(files), prune(files), run_shflbw({"score", "--hyp", chinese, "--ref", chinese})}) {
    EXPECT_THAT(outcome.err, HasSubstr("Use --tokenize zh"));
  }
  const Outcome own = run_shflbw({"score", "--hyp", chinese, "--ref", chinese, "--tokenize", "zh"});
  EXPECT_THAT(own.out, AllOf(HasSubstr("|tok:zh|"), HasSubstr(" = 100.00 ")));
  EXPECT_EQ(own.err, "");
  EXPECT_THAT(run("zh", {"bleu.tokenize=zh"}).err, Not(HasSubstr("without spaces")));
  EXPECT_EQ(read_weight_file(path("zh/model.safetensors")).format_version, 2);
}

TEST_F(TextInput, AParagraphIsTranslatedSentenceBySentence) {
  model = fixture("import/marian").string();
  const std::string paragraph = "one dog! red cat? two";
  std::string joined = translate("one dog!\nred cat?\ntwo\n").out;
  std::replace(joined.begin(), joined.end() - 1, '\n', ' ');
  const Outcome split = translate("\n" + paragraph + "\none dog\n", {"--split-sentences"});
  EXPECT_EQ(split.out, "\n" + joined + "eins Hund\n");
  EXPECT_THAT(split.err, Not(HasSubstr("--split-sentences")));
  EXPECT_THAT(translate(paragraph).err, HasSubstr("line 1 seems to hold 3 sentences"));
  EXPECT_THAT(
      translate("\none! red cat two dog\n", {"--split-sentences", "--max-input-length", "3"}).err,
      HasSubstr("line 2 has"));
}

TEST_F(TextInput, LaterKeysPassFromAModelToTheRunThatStartsFromIt) {
  train({"model.decoder_ffn_width=16", "decode.banned_tokens=[7, 12 30]",
         "decode.early_stopping=never"});
  ASSERT_EQ(run("second", {"model.init=" + model}).status, 0);
  const WeightFile second = read_weight_file(path("second/model.safetensors"));
  EXPECT_EQ(second.format_version, 2);
  EXPECT_EQ(second.metadata.at("config"), read_weight_file(model).metadata.at("config"));
  EXPECT_THAT(second.metadata.at("config"), AllOf(HasSubstr("12 30"), HasSubstr("never")));
  EXPECT_THAT(run("bad", {"decode.banned_tokens=[dog]"}).err, HasSubstr("must list ids"));
}

}  // namespace
}  // namespace shflbw::test
