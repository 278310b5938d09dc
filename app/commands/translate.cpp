#include <exception>
#include <ostream>

#include <shflbw/app/cli/model_loader.h>
#include <shflbw/app/commands/commands.h>
#include <shflbw/core/check.h>
#include <shflbw/data/text/line_reader.h>
#include <shflbw/data/text/sentences.h>
#include <shflbw/tasks/text/text_model.h>

namespace shflbw {
namespace {

/// Batches are formed by length among this many batches' worth of lines.
constexpr int64_t kSortedBatches = 32;

struct WaitingLines {
  std::vector<std::string> lines;
  /// The fault of the line after them, to be thrown once they are answered.
  std::exception_ptr fault;
};

/// Waits for one line and adds those that have arrived, so that a person or a program that sends a
/// line at a time gets each answer at once.
WaitingLines read_waiting_lines(LineReader& input, int64_t batch_size) {
  WaitingLines waiting;
  try {
    for (std::string line; input.next(line);) {
      waiting.lines.push_back(line);
      if (std::ssize(waiting.lines) / kSortedBatches >= batch_size || !input.ready()) break;
    }
  } catch (const InputError&) {
    waiting.fault = std::current_exception();
  }
  return waiting;
}

/// Returns whether it warned.
bool warn_of_paragraph(const NumberedLines& text, std::ostream& log) {
  for (size_t i = 0; i < text.lines.size(); ++i) {
    const size_t count = split_sentences(text.lines[i]).size();
    if (count < 2) continue;
    log << fmt::format(
        "warning: {}: line {} seems to hold {} sentences, and a model may drop all but one. "
        "--split-sentences translates each\n",
        text.name, text.numbers[i], count);
    return true;
  }
  return false;
}

class TranslateCommand final : public Command {
 public:
  void declare(Options& options) override {
    options.add("MODEL", path_, "A translation model or checkpoint").required();
    options.add("--beam", beam_, "Hypotheses kept; 1 is greedy (default: the model's)")
        .range(1, kMaxBeam);
    options.add("--batch-size", batch_size_, "Sentences decoded together (default: the model's)")
        .range(1);
    options
        .add("--length-penalty", length_penalty_,
             "Higher gives longer output (default: the model's)")
        .range(0, kMaxPenalty);
    options
        .add("--max-input-length", max_input_length_,
             "Tokens at which a line is cut (default: the model's)")
        .range(1);
    options.add("--split-sentences", splits_sentences_,
                "Translates each sentence of a line alone, and joins the results");
    loader_.declare(options);
    options.add_compute();
    options.examples = "shflbw translate model.safetensors < test.en > test.de";
  }

  void run(const Console& console) override {
    const std::unique_ptr<Model> loaded = loader_.load(path_, console);
    const auto* model = dynamic_cast<const TextModel*>(loaded.get());
    if (model == nullptr) {
      fail_input("{} is not a translation model; 'shflbw classify' runs it", path_.string());
    }
    const DecodingOptions decoding = with_flags(model->settings().decoding);
    Translator translator(model->network(), model->tokenizer(), decoding, console.err);
    LineReader input(console.in, "standard input");
    std::vector<std::string> collected;
    bool has_warned_of_layout = false;
    bool has_warned_of_paragraph = splits_sentences_;
    while (true) {
      const int64_t first_line = input.line_number() + 1;
      const WaitingLines waiting = read_waiting_lines(input, decoding.batch_size);
      const NumberedLines text = NumberedLines::from(input.name(), waiting.lines, first_line);
      if (!has_warned_of_layout) has_warned_of_layout = warn_of_layout(text, console.err);
      if (!has_warned_of_layout && !has_warned_of_paragraph) {
        has_warned_of_paragraph = warn_of_paragraph(text, console.err);
      }
      warn_of_unknown_text(text, model->tokenizer(), Side::kSource, console.err);
      for (std::string& line : splits_sentences_ ? translator.translate_by_sentence(text)
                                                 : translator.translate(text)) {
        if (console.json) {
          collected.push_back(std::move(line));
        } else {
          console.out << line << '\n';
        }
      }
      if (!console.out.flush()) throw std::runtime_error("standard output cannot be written");
      if (waiting.fault) std::rethrow_exception(waiting.fault);
      if (waiting.lines.empty()) break;
    }
    log_kernel_choices(*model, console);
    console.print(Json::object({{"translations", collected}, {"count", collected.size()}}), "");
  }

 private:
  DecodingOptions with_flags(DecodingOptions decoding) const {
    if (beam_ > 0) decoding.search.beam = beam_;
    if (batch_size_ > 0) decoding.batch_size = batch_size_;
    if (length_penalty_ >= 0) decoding.search.length_penalty = length_penalty_;
    if (max_input_length_ > 0) decoding.max_input_length = max_input_length_;
    return decoding;
  }

  std::filesystem::path path_;
  ModelLoader loader_;
  bool splits_sentences_ = false;
  // Out of range until given.
  int64_t beam_ = 0;
  int64_t batch_size_ = 0;
  double length_penalty_ = -1;
  int64_t max_input_length_ = 0;
};

}  // namespace

std::unique_ptr<Command> make_translate_command() {
  return std::make_unique<TranslateCommand>();
}

}  // namespace shflbw
