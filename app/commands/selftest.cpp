#include <algorithm>
#include <ostream>

#include <shflbw/app/commands/commands.h>
#include <shflbw/core/check.h>
#include <shflbw/core/device_probe.h>
#include <shflbw/core/text/table.h>
#include <shflbw/tasks/selftest/selftest.h>

namespace shflbw {
namespace {

class SelftestCommand final : public Command {
 public:
  void declare(Options& options) override {
    options.add("--only", part_, "One part of the checks")
        .choices({"ops", "products", "kernels", "models"});
    options.add("--seed", seed_, "For the random shapes and values").range(0);
    options.add_compute();
    options.examples = "Examples:\n  shflbw selftest\n  shflbw selftest --device cuda --seed 2";
  }

  void run(const Console& console) override {
    const std::string device = describe_device(console.device);
    selftest::Checks checks;
    for (const auto& [part, check] : {std::pair{"ops", &selftest::check_ops},
                                      {"products", &selftest::check_training_products},
                                      {"kernels", &selftest::check_packed_kernels},
                                      {"models", &selftest::check_models}}) {
      if (!part_.empty() && part_ != part) continue;
      console.err << fmt::format("Checking {} on {}\n", part, device);
      checks.run_part(part, [&, run = check] { run(checks, console.device, seed_); });
    }
    const int64_t passed = std::ranges::count_if(checks.all(), &selftest::Check::passed);
    const int64_t failed = std::ssize(checks.all()) - passed;

    Table table({"check", "cases", "error", "allowed", "result"}, "lrrrl");
    Json rows = Json::list();
    for (const selftest::Check& check : checks.all()) {
      table.add({check.name, std::to_string(check.cases), fmt::format("{:.1e}", check.error),
                 fmt::format("{:.1e}", check.tolerance),
                 check.passed() ? "ok" : "FAILED " + check.detail});
      rows.push(Json::object({{"name", check.name},
                              {"passed", check.passed()},
                              {"cases", check.cases},
                              {"error", check.error},
                              {"tolerance", check.tolerance},
                              {"worst_case", check.detail}}));
    }
    console.print(
        Json::object(
            {{"device", device}, {"passed", passed}, {"failed", failed}, {"checks", rows}}),
        fmt::format("{}\nOn {}: {} passed, {} failed\n", table.str(), device, passed, failed));
    if (failed > 0) throw std::runtime_error(fmt::format("{} checks failed on {}", failed, device));
  }

 private:
  std::string part_;
  int64_t seed_ = 1;
};

}  // namespace

std::unique_ptr<Command> make_selftest_command() {
  return std::make_unique<SelftestCommand>();
}

}  // namespace shflbw
