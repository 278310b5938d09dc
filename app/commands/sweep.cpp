#include <ostream>

#include <shflbw/app/commands/commands.h>
#include <shflbw/app/sweep/outcome.h>
#include <shflbw/app/table.h>
#include <shflbw/app/train/checkpoint.h>
#include <shflbw/app/train/process_state.h>
#include <shflbw/app/train/run_folder.h>
#include <shflbw/core/check.h>
#include <shflbw/core/io/file.h>

namespace shflbw {
namespace {

/// Throws if the run's folder was made with other settings.
bool is_finished(const SweepRun& run) {
  const RunFolder folder(run.request.out);
  if (!exists(folder.config())) return false;
  require_same_config(read_file(folder.config()), run.resolved_yaml, folder.path().string());
  return exists(folder.summary());
}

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
    const auto [listing, text] = list_runs(plan);
    if (lists_only_) return console.print(listing, text);

    if (plan.dense) finish(*plan.dense, "dense", console);
    SweepOutcome outcome;
    const int64_t failed = run_cells(plan, outcome, console);
    if (!outcome.rows.empty()) print_outcome(outcome, console);
    if (failed > 0) {
      throw std::runtime_error(
          fmt::format("{} of {} runs failed; their errors are above", failed, plan.cells.size()));
    }
  }

 private:
  static std::pair<Json, std::string> list_runs(const SweepPlan& plan) {
    Json list = Json::list();
    Table table({"run", "state"}, "ll");
    const auto add = [&](const SweepRun& run) {
      const std::string name = run.request.out.filename().string();
      const bool finished = is_finished(run);
      list.push(Json::object({{"folder", name}, {"finished", finished}}));
      table.add({name, finished ? "finished" : "to do"});
    };
    if (plan.dense) add(*plan.dense);
    for (const SweepCell& cell : plan.cells) add(cell.run);
    return {Json::object({{"runs", list}}), table.str()};
  }

  /// A run's closing table is progress here, so it goes to standard error.
  void finish(const SweepRun& run, const std::string& title, const Console& console) const {
    const bool skips = is_finished(run) && !reevaluates_;
    console.err << fmt::format("== {}{}\n", title, skips ? ": finished already" : "");
    if (skips) return;
    RunRequest request = run.request;
    request.resume = exists(request.out);
    execute_run(request, {console.in, console.err, console.err, console.err_is_terminal,
                          /*json=*/false, console.device});
  }

  /// Goes on past a cell that fails in training, and returns how many did.
  int64_t run_cells(const SweepPlan& plan, SweepOutcome& outcome, const Console& console) const {
    int64_t failed = 0;
    int64_t number = 0;
    for (const SweepCell& cell : plan.cells) {
      const std::string name = cell.run.request.out.filename().string();
      try {
        finish(cell.run, fmt::format("{}/{} {}", ++number, plan.cells.size(), name), console);
      } catch (const InputError&) {
        throw;
      } catch (const std::runtime_error& error) {
        if (StopSignals::received()) throw;
        console.err << fmt::format("{} failed: {}\n", name, error.what());
        ++failed;
        continue;
      }
      outcome.add(cell);
      write_file(request_.out / "results.md", outcome.markdown());
      write_file(request_.out / "results.csv", outcome.csv());
      write_file(request_.out / "tradeoff.svg", tradeoff_plot(outcome));
    }
    return failed;
  }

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
