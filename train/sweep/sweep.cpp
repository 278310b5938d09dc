#include <ostream>

#include <shflbw/core/check.h>
#include <shflbw/core/io/file.h>
#include <shflbw/core/text/table.h>
#include <shflbw/train/loop/checkpoint.h>
#include <shflbw/train/loop/run_folder.h>
#include <shflbw/train/sweep/sweep.h>

namespace shflbw {
namespace {

/// Throws if the run's folder was made with other settings.
bool is_finished(const SweepRun& run) {
  const RunFolder folder(run.request.out);
  if (!exists(folder.config()) || folder.holds_failed_start()) return false;
  require_same_config(read_file(folder.config()), run.resolved_yaml, folder.path().string());
  return exists(folder.summary());
}

/// A run's closing table is progress here, so it goes to the log.
void finish_sweep_run(const SweepRun& run, const std::string& title, bool reevaluates,
                      const RunContext& context) {
  const bool skips = is_finished(run) && !reevaluates;
  context.log << fmt::format("== {}{}\n", title, skips ? ": finished already" : "");
  if (skips) return;
  RunRequest request = run.request;
  request.resume = exists(request.out);
  context.log << execute_run(request, context).text;
}

}  // namespace

Findings list_sweep(const SweepPlan& plan) {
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

SweepResult execute_sweep(const SweepPlan& plan, const std::filesystem::path& folder,
                          bool reevaluates, const RunContext& context) {
  if (plan.dense) finish_sweep_run(*plan.dense, "dense", reevaluates, context);
  SweepResult result;
  int64_t number = 0;
  for (const SweepCell& cell : plan.cells) {
    const std::string name = cell.run.request.out.filename().string();
    try {
      const std::string title = fmt::format("{}/{} {}", ++number, plan.cells.size(), name);
      finish_sweep_run(cell.run, title, reevaluates, context);
    } catch (const InputError&) {
      throw;
    } catch (const RunStopped&) {
      throw;
    } catch (const std::runtime_error& error) {
      context.log << fmt::format("{} failed: {}\n", name, error.what());
      ++result.failed;
      continue;
    }
    result.outcome.add(cell);
    write_file(folder / "results.md", result.outcome.markdown());
    write_file(folder / "results.csv", result.outcome.csv());
    write_file(folder / "tradeoff.svg", tradeoff_plot(result.outcome));
  }
  return result;
}

}  // namespace shflbw
