#include <shflbw/app/cli/class_names_option.h>
#include <shflbw/app/cli/model_loader.h>
#include <shflbw/app/commands/commands.h>
#include <shflbw/data/metrics/text_score.h>
#include <shflbw/tasks/config/choices.h>
#include <shflbw/tasks/model.h>
#include <shflbw/tasks/text/translator.h>

namespace shflbw {
namespace {

class EvalCommand final : public Command {
 public:
  void declare(Options& options) override {
    options.add("MODEL", model_, "A model file or a checkpoint").required();
    options.add("--data", request_.data,
                "Images: class folders, or a folder of IDX or CIFAR files");
    options.add("--skip-unreadable", request_.skip_unreadable,
                "Images: counts broken files and goes on");
    options
        .add("--source", request_.source,
             "Text: the sentences to translate, or a TSV or JSON Lines file of pairs")
        .value_name("FILE");
    options.add("--reference", request_.references, "Text: one or more files of translations")
        .value_name("FILE");
    options
        .add("--columns", request_.columns,
             "Text: the source and target of a file of pairs, by name or number")
        .value_name("A,B")
        .one_at_a_time();
    options.add("--beam", request_.beam, "Text: the beam size; by default the model's")
        .range(1, kMaxBeam);
    options.add("--tokenize", request_.tokenize, "Text: BLEU's tokenizer")
        .choices(spellings_of(to_choices(bleu_tokenizers())));
    options.add("--lowercase", request_.lowercase, "Text: ignores letter case");
    options.add("--batch-size", request_.batch_size, "Images or sentences at a time")
        .range(1, 1 << 20);
    options.add("--limit", request_.limit, "Scores only this many examples").range(1);
    class_names_.declare(options);
    loader_.declare(options);
    options.add_compute();
    options.add_ranks();
    options.examples =
        "Examples:\n  shflbw eval model.safetensors --data imagenet/val\n"
        "  shflbw eval model.safetensors --source test.en --reference test.de\n"
        "  shflbw eval model.safetensors --source test.jsonl --columns en,de";
  }

  void run(const Console& console) override {
    const std::unique_ptr<Model> model = loader_.load(model_, console);
    class_names_.apply(*model, console);
    const Scores scores = model->evaluate(request_, *console.ranks, console.err);
    log_kernel_choices(*model, console);
    console.print(scores.details, scores.text);
  }

 private:
  std::filesystem::path model_;
  ModelLoader loader_;
  ClassNamesOption class_names_;
  EvalRequest request_;
};

}  // namespace

std::unique_ptr<Command> make_eval_command() {
  return std::make_unique<EvalCommand>();
}

}  // namespace shflbw
