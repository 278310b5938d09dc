#include <shflbw/app/cli/run_context.h>
#include <shflbw/app/commands/commands.h>
#include <shflbw/core/check.h>
#include <shflbw/core/text/table.h>
#include <shflbw/train/sweep/sweep.h>

namespace shflbw {
namespace {

class SweepCommand final : public Command {
 public:
  void declare(Options& options) override {
    options.add("CONFIG", request_.config, "A run's YAML file with a 'sweep' section").required();
    options.add("-o,--out", request_.out, "The sweep's folder; by default runs/NAME-sweep")
        .value_name("DIR");
    options.add_overrides(request_.overrides);
    options.add("--dry-run", lists_only_, "Lists the runs, and which of them are finished");
    options.add("--reevaluate", reevaluates_, "Scores and times the finished runs again");
    options.add_compute();
    options.examples =
        "shflbw sweep configs/quickstart.yaml --set 'sweep={sparsity: [0.5, 0.75, 0.9]}'";
  }

  void run(const Console& console) override {
    if (request_.out.empty()) request_.out = "runs/" + request_.config.stem().string() + "-sweep";
    const SweepPlan plan = plan_sweep(request_);
    // Also finds a folder with other settings now, and not hours in.
    const auto [listing, text] = list_sweep(plan);
    if (lists_only_) return console.print(listing, text);

    const auto [outcome, failed] =
        execute_sweep(plan, request_.out, reevaluates_, run_context_of(console));
    if (!outcome.rows.empty()) print_outcome(outcome, console);
    if (failed > 0) {
      throw std::runtime_error(
          fmt::format("{} of {} runs failed; their errors are above", failed, plan.cells.size()));
    }
  }

 private:
  void print_outcome(const SweepOutcome& outcome, const Console& console) const {
    const Table table = Table::from_rows(outcome.table());
    console.print(outcome.json(),
                  fmt::format("\n{}\nresults.md, results.csv and tradeoff.svg are in {}\n",
                              table.str(), request_.out.string()));
  }

  RunRequest request_;
  bool lists_only_ = false;
  bool reevaluates_ = false;
};

}  // namespace

std::unique_ptr<Command> make_sweep_command() {
  return std::make_unique<SweepCommand>();
}

}  // namespace shflbw
