#pragma once

#include <filesystem>
#include <iosfwd>
#include <limits>
#include <list>
#include <memory>
#include <optional>
#include <string>
#include <variant>
#include <vector>

#include <shflbw/core/collectives.h>
#include <shflbw/core/io/json.h>
#include <shflbw/layers/weight.h>

namespace shflbw {

/// One flag, option or positional argument.
struct Option {
  /// A bool is a flag. An option with a list takes one or more values and may be repeated.
  using Target = std::variant<bool*, int64_t*, double*, std::string*, std::filesystem::path*,
                              std::vector<std::string>*, std::vector<std::filesystem::path>*>;

  Option& required() {
    is_required = true;
    return *this;
  }
  /// For a string. Case, '-' and '_' do not matter; the target gets the spelling given here.
  Option& choices(std::vector<std::string> values) {
    allowed = std::move(values);
    return *this;
  }
  /// For a number; both ends are included.
  Option& range(double low, double high = std::numeric_limits<double>::infinity()) {
    bounds = {low, high};
    return *this;
  }
  /// What stands for the value in the help, such as "DIR".
  Option& value_name(std::string name) {
    placeholder = std::move(name);
    return *this;
  }
  /// For a list: each use takes a single value, so that a positional argument may follow.
  Option& one_at_a_time() {
    takes_one = true;
    return *this;
  }

  std::string names;
  Target target;
  std::string help;
  bool is_required = false;
  bool takes_one = false;
  std::vector<std::string> allowed;
  std::optional<std::pair<double, double>> bounds;
  std::string placeholder;
};

/// What a command takes. Every command gets --json and --help.
struct Options {
  /// `names` is "-o,--out" for an option and "MODEL" for a positional argument. The target's
  /// present value is the default.
  template <class T>
  Option& add(std::string names, T& target, std::string help) {
    return all.emplace_back(Option{std::move(names), &target, std::move(help)});
  }
  /// --threads and --device.
  void add_compute() { computes = true; }
  /// Under a launcher, the ranks run the command together; see Console::ranks.
  void add_ranks() { joins_ranks = true; }
  /// --kernels, for a command that evaluates a model.
  void add_kernels() { chooses_kernels = true; }
  /// --set KEY=VALUE, for Config::load.
  void add_overrides(std::vector<std::string>& overrides);

  std::list<Option> all;
  bool computes = false;
  bool joins_ranks = false;
  bool chooses_kernels = false;
  /// Shown under the options in the help.
  std::string examples;
};

/// The streams and the common options of one call.
struct Console {
  std::istream& in;
  /// For results.
  std::ostream& out;
  /// For progress and warnings.
  std::ostream& err;
  bool err_is_terminal = false;
  bool json = false;
  Device device = Device::kCpu;
  Kernels kernels = Kernels::kSparse;
  Ranks* ranks = &single_process();

  /// On the first rank, prints `object` under --json, and otherwise `text`, which ends in a
  /// newline.
  void print(const Json& object, const std::string& text) const;
};

/// A command keeps its options in members. It fails by throwing: an InputError gives exit status 2
/// and anything else 1.
class Command {
 public:
  virtual ~Command() = default;

  virtual void declare(Options& options) = 0;
  /// The thread count is already set.
  virtual void run(const Console& console) = 0;
};

struct CommandEntry {
  std::string name;
  std::string summary;
  std::unique_ptr<Command> (*make)();
};

/// In the order of the help; see app/commands/commands.cpp.
std::vector<CommandEntry> all_commands();

/// The whole program, given the arguments after its name. Returns the exit status.
int run_command_line(const std::vector<std::string>& arguments, Console console);

}  // namespace shflbw
