#include <shflbw/app/commands/commands.h>
#include <shflbw/core/check.h>
#include <shflbw/data/metrics/unspaced_text.h>
#include <shflbw/data/text/line_reader.h>
#include <shflbw/tasks/config/choices.h>
#include <shflbw/tasks/text/text_model.h>

namespace shflbw {
namespace {

class ScoreCommand final : public Command {
 public:
  void declare(Options& options) override {
    options.add("--hyp", hypotheses_, "Translations, one on a line; - is standard input")
        .required();
    options.add("--ref", references_, "One or more references, line for line").required();
    options.add("--metric", metric_, "What to compute").choices({"bleu", "chrf"});
    options.add("--tokenize", tokenizer_, "How BLEU splits words")
        .choices(spellings_of(to_choices(bleu_tokenizers())));
    options.add("--lowercase", lowercase_, "Ignore case");
    options.examples = "shflbw score --hyp output.de --ref test.de";
  }

  void run(const Console& console) override {
    LineReader reader =
        hypotheses_ == "-" ? LineReader(console.in, "standard input") : LineReader(hypotheses_);
    const Sentences hypotheses = read_lines(reader);
    const std::vector<Sentences> references = read_aligned_lines(references_, reader);
    if (hypotheses.empty()) fail_input("{} is empty, so there is nothing to score", reader.name());

    const ScoreOptions options{bleu_tokenizers().at(tokenizer_), lowercase_};
    warn_of_layout(NumberedLines::from(reader.name(), hypotheses), console.err);
    for (size_t i = 0; i < references.size(); ++i) {
      const std::string name = references_[i].string();
      warn_of_layout(NumberedLines::from(name, references[i]), console.err);
      if (metric_ == "bleu") {
        warn_of_unspaced_text(references[i], name, options.tokenizer, "--tokenize ", console.err);
      }
    }
    const auto summary = [&](const TextScore& score) {
      return Json::object({{"metric", metric_},
                           {"score", score.score},
                           {"signature", score.signature},
                           {"count", hypotheses.size()}});
    };
    if (metric_ == "chrf") {
      const TextScore chrf = corpus_chrf(hypotheses, references, options);
      console.print(summary(chrf), format_chrf(chrf));
      return;
    }
    const BleuScore bleu = corpus_bleu(hypotheses, references, options);
    console.print(
        summary(bleu)
            .set("precisions", std::vector(bleu.precisions.begin(), bleu.precisions.end()))
            .set("brevity_penalty", bleu.brevity_penalty)
            .set("hyp_len", bleu.hypothesis_length)
            .set("ref_len", bleu.reference_length),
        format_bleu(bleu));
  }

 private:
  std::filesystem::path hypotheses_;
  std::vector<std::filesystem::path> references_;
  std::string metric_ = "bleu";
  std::string tokenizer_ = "13a";
  bool lowercase_ = false;
};

}  // namespace

std::unique_ptr<Command> make_score_command() {
  return std::make_unique<ScoreCommand>();
}

}  // namespace shflbw
