#include <shflbw/app/cli/run_context.h>
#include <shflbw/app/commands/commands.h>
#include <shflbw/train/run/run.h>

namespace shflbw {
namespace {

class RunCommand final : public Command {
 public:
  void declare(Options& options) override {
    options.add("CONFIG", request_.config, "A YAML file; see docs/config.md").required();
    options.add("-o,--out", request_.out, "The run's folder; by default runs/NAME for NAME.yaml")
        .value_name("DIR");
    options.add_overrides(request_.overrides);
    options.add("--resume", request_.resume,
                "Goes on from the latest checkpoint in DIR, if there is one");
    options.add("--dry-run", request_.dry_run,
                "Prints the stages, each layer's target and a memory estimate");
    options.add_compute();
    options.add_ranks();
    options.examples =
        "Example:\n  shflbw run configs/quickstart.yaml --out runs/sparser --set "
        "prune.sparsity=0.9";
  }

  void run(const Console& console) override {
    if (request_.out.empty()) request_.out = usual_run_folder(request_.config);
    const Findings findings = execute_run(request_, run_context_of(console));
    console.print(findings.json, findings.text);
  }

 private:
  RunRequest request_;
};

}  // namespace

std::unique_ptr<Command> make_run_command() {
  return std::make_unique<RunCommand>();
}

}  // namespace shflbw
