// The only user of CLI11, which is slow to compile.

#include <algorithm>
#include <cmath>
#include <exception>
#include <new>
#include <ostream>
#include <type_traits>

#include <CLI/CLI.hpp>

#include <shflbw/app/cli/command.h>
#include <shflbw/core/check.h>
#include <shflbw/core/gpu_precision.h>
#include <shflbw/core/text/near_names.h>
#include <shflbw/core/transports/job.h>
#include <shflbw/tasks/config/numbers.h>

namespace shflbw {
namespace {

constexpr int kStatusFailed = 1;
constexpr int kStatusBadInput = 2;
constexpr int kMostThreads = 4096;

using Words = std::vector<std::string>;

std::string long_name(const Option& option) {
  return option.names.substr(option.names.rfind(',') + 1);
}

std::string chosen_word(const Option& option, const std::string& word) {
  if (option.allowed.empty()) return word;
  for (const std::string& allowed : option.allowed) {
    if (same_name(word, allowed)) return allowed;
  }
  fail_input("{} must be {}, not '{}'", long_name(option), one_of(option.allowed), word);
}

template <class T>
T checked_number(const Option& option, const std::string& word, std::optional<T> value) {
  const Range range = option.bounds ? Range{option.bounds->first, option.bounds->second} : Range{};
  if (!value || !range.holds(static_cast<double>(*value))) {
    fail_input("{} must be {}, not '{}'", long_name(option), range.describe(std::is_integral_v<T>),
               word);
  }
  return *value;
}

// Numbers go through the config's parsers: CLI11 reads 010 as 8 and accepts NaN.
template <class T>
void store_words(const Option& option, const Words& words, T& target) {
  if constexpr (std::is_same_v<T, int64_t>) {
    target = checked_number(option, words.back(), parse_integer(words.back()));
  } else if constexpr (std::is_same_v<T, double>) {
    target = checked_number(option, words.back(), parse_number(words.back()));
  } else if constexpr (std::is_assignable_v<T&, std::string>) {
    target = chosen_word(option, words.back());
  } else {
    target.assign(words.begin(), words.end());
  }
}

/// The default for the help. Zero and the empty string stand for "not given".
template <class T>
std::string shown_default(const T& value) {
  if constexpr (std::is_arithmetic_v<T>) {
    return value > 0 ? fmt::format("{}", value) : "";
  } else if constexpr (std::is_same_v<T, std::string>) {
    return value;
  } else {
    return "";
  }
}

template <class T>
std::string shown_placeholder(const Option& option) {
  if (!option.placeholder.empty() || !option.names.starts_with('-')) return option.placeholder;
  std::string choices;
  for (const std::string& word : option.allowed) choices += (choices.empty() ? "" : "|") + word;
  if (!choices.empty()) return choices;
  if (std::is_arithmetic_v<T>) return "N";
  return std::is_same_v<T, std::string> || std::is_same_v<T, Words> ? "TEXT" : "PATH";
}

void bind_option(CLI::App& parser, const Option& option, bool* target) {
  parser.add_flag(option.names, *target, option.help);
}

template <class T>
void bind_option(CLI::App& parser, const Option& option, T* target) {
  const auto store = [&option, target](const Words& words) {
    store_words(option, words, *target);
    return true;
  };
  CLI::Option* bound = parser.add_option(option.names, CLI::callback_t(store), option.help);
  bound->required(option.is_required)->type_name(shown_placeholder<T>(option));
  bound->default_str(shown_default(*target));
  if constexpr (!std::is_arithmetic_v<T> && !std::is_assignable_v<T&, std::string>) {
    bound->expected(1, -1)->allow_extra_args(!option.takes_one);
    bound->multi_option_policy(CLI::MultiOptionPolicy::TakeAll);
  } else if (option.names.starts_with('-')) {
    bound->multi_option_policy(CLI::MultiOptionPolicy::TakeLast);
  }
}

/// The options that commands share, as they were typed.
struct CommonOptions {
  int64_t threads = 0;
  std::string device = "auto";
  std::string gpu_training = "tf32";
  std::string gpu_evaluation = "f16";
  std::string kernels = "sparse";

  void declare(Options& options, Console& console) {
    if (options.chooses_kernels) {
      options.add("--kernels", kernels, "For the pruned layers; auto takes the faster at each size")
          .choices({"sparse", "dense", "auto"});
    }
    if (options.computes) {
      options.add("--threads", threads, "CPU threads; by default, all that the process may use")
          .range(1, kMostThreads);
      options.add("--device", device, "Where to compute").choices({"auto", "cpu", "cuda"});
      options.add("--gpu-training", gpu_training, "The precision of a GPU's products in training")
          .choices({"f32", "tf32", "bf16"});
      options.add("--gpu-evaluation", gpu_evaluation, "The type in which a GPU evaluates a model")
          .choices({"f16", "bf16"});
    }
    options.add("--json", console.json, "Prints the result as one JSON object");
  }

  GpuPrecision precision() const {
    GpuPrecision chosen;
    if (gpu_training == "f32") chosen.training = GpuPrecision::Training::kF32;
    if (gpu_training == "bf16") chosen.training = GpuPrecision::Training::kBF16;
    if (gpu_evaluation == "bf16") chosen.evaluation = DType::kBF16;
    return chosen;
  }

  void apply(const Options& options, Console& console, Job& job) const {
    if (options.joins_ranks) job.join();
    const int fair_threads = job.fair_thread_count();
    set_thread_count(threads > 0 ? static_cast<int>(threads) : fair_threads);
    gpu_precision() = precision();
    if (options.computes) console.device = job.take_device(device);
    console.ranks = &job.ranks();
    if (kernels == "dense") console.kernels = Kernels::kDense;
    if (kernels == "auto") console.kernels = Kernels::kAuto;
  }
};

[[noreturn]] void fail_unexpected(const std::string& word, const Options& options,
                                  const std::string& program) {
  Words known;
  for (const Option& option : options.all) {
    if (option.names.starts_with('-')) known.push_back(long_name(option));
  }
  const std::string hint = word.starts_with('-') ? did_you_mean(word, known) : "";
  fail_input("unexpected argument '{}'{}\nSee '{} --help'.", word, hint, program);
}

void parse_and_run(const CommandEntry& entry, Words arguments, Console& console, Job& job) {
  const std::unique_ptr<Command> command = entry.make();
  Options options;
  command->declare(options);
  CommonOptions common;
  common.declare(options, console);

  const std::string program = "shflbw " + entry.name;
  CLI::App parser(entry.summary + ".\n", program);
  parser.set_help_flag("-h,--help", "Prints this help");
  parser.allow_extras()->footer(options.examples);
  for (const Option& option : options.all) {
    std::visit([&](auto* target) { bind_option(parser, option, target); }, option.target);
  }
  std::string fault;
  try {
    std::ranges::reverse(arguments);
    parser.parse(arguments);
  } catch (const CLI::CallForHelp&) {
    console.out << parser.help();
    return;
  } catch (const CLI::ParseError& error) {
    fault = error.what();
  }
  // A misspelt option explains a missing one, so it is reported first.
  for (const std::string& word : parser.remaining()) {
    if (word != "--") fail_unexpected(word, options, program);
  }
  if (!fault.empty()) fail_input("{}\nSee '{} --help'.", fault, program);
  common.apply(options, console, job);
  command->run(console);
}

std::string program_help() {
  std::string help =
      "Prunes networks to the Shfl-BW pattern and runs them on sparse kernels.\n\n"
      "Usage: shflbw COMMAND [OPTIONS]\n\nCommands:\n";
  for (const CommandEntry& entry : all_commands()) {
    help += fmt::format("  {:<11}{}\n", entry.name, entry.summary);
  }
  return help +
         "\n'shflbw COMMAND --help' describes a command; 'shflbw --version' prints the version.\n";
}

void dispatch_command(Words arguments, Console& console, Job& job) {
  if (arguments.empty()) fail_input("a command is needed\n\n{}", program_help());
  if (arguments.size() == 2 && arguments[0] == "help") arguments = {arguments[1], "--help"};
  const std::string name = arguments.front();
  if (name == "--help" || name == "-h" || name == "help") {
    console.out << program_help();
    return;
  }
  if (name == "--version") {
    console.out << "shflbw " SHFLBW_VERSION "\n";
    return;
  }
  Words names;
  for (const CommandEntry& entry : all_commands()) {
    if (entry.name == name) {
      parse_and_run(entry, {arguments.begin() + 1, arguments.end()}, console, job);
      return;
    }
    names.push_back(entry.name);
  }
  fail_input("unknown command '{}'{}\nSee 'shflbw --help'.", name, did_you_mean(name, names));
}

}  // namespace

int run_command_line(const std::vector<std::string>& arguments, Console console) {
  Job job;
  const auto report = [&](std::string_view message, int status) {
    job.fail(message, status, console.err);
    return status;
  };
  try {
    dispatch_command(arguments, console, job);
  } catch (const InputError& error) {
    return report(error.what(), kStatusBadInput);
  } catch (const std::bad_alloc&) {
    return report("out of memory; try a smaller batch or model", kStatusFailed);
  } catch (const std::system_error& error) {
    // A thread that gets no stack fails in this way.
    if (error.code() == std::errc::resource_unavailable_try_again)
      return report("out of memory or threads; try a smaller batch or fewer --threads",
                    kStatusFailed);
    return report(error.what(), kStatusFailed);
  } catch (const std::exception& error) {
    return report(error.what(), kStatusFailed);
  }
  return console.out.flush() ? 0 : report("cannot write to standard output", kStatusFailed);
}

}  // namespace shflbw
