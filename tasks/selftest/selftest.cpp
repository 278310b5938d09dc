#include <algorithm>
#include <cmath>
#include <limits>

#include <shflbw/kernels/cpu/isa.h>
#include <shflbw/tasks/selftest/selftest.h>

namespace shflbw::selftest {
namespace {

constexpr double kFailed = std::numeric_limits<double>::infinity();

}  // namespace

void Checks::run(const std::string& name, double tolerance, const std::string& label,
                 const std::function<double()>& measure) {
  double error = kFailed;
  std::string detail = label;
  try {
    error = measure();
  } catch (const std::exception& thrown) {
    detail += (label.empty() ? "" : ": ") + std::string(thrown.what());
  }
  auto check = std::ranges::find(checks_, name, &Check::name);
  if (check == checks_.end()) check = checks_.insert(check, {name, tolerance});
  if (check->cases++ == 0 || error > check->error) {
    check->error = error;
    check->detail = detail;
  }
}

void Checks::run_part(const std::string& name, const std::function<void()>& cases) {
  try {
    cases();
  } catch (const std::exception& thrown) {
    checks_.push_back({"the rest of " + name, 0, 1, kFailed, thrown.what()});
  }
}

double relative_error(const Tensor& actual, const Tensor& expected, double floor) {
  if (!actual.defined() || actual.shape() != expected.shape()) return kFailed;
  const std::vector<float> found = actual.to_vector();
  const std::vector<float> wanted = expected.to_vector();
  double worst = 0;
  for (size_t i = 0; i < found.size(); ++i) {
    if (!std::isfinite(found[i]) || !std::isfinite(wanted[i])) return kFailed;
    const double scale = std::max<double>(std::abs(wanted[i]), floor);
    worst = std::max(worst, std::abs(found[i] - wanted[i]) / scale);
  }
  return worst;
}

double worst_error(const std::vector<Tensor>& actual, const std::vector<Tensor>& expected) {
  constexpr double kLeastFloor = 1e-2;
  if (actual.size() != expected.size() || actual.empty()) return kFailed;
  double worst = 0;
  for (size_t i = 0; i < actual.size(); ++i) {
    double floor = kLeastFloor;
    for (const float value : expected[i].to_vector())
      floor = std::max<double>(floor, std::abs(value));
    worst = std::max(worst, relative_error(actual[i], expected[i], floor));
  }
  return worst;
}

std::vector<Tensor> on_reference(const std::function<std::vector<Tensor>(Device)>& compute) {
  struct Restore {
    cpu::Isa isa = cpu::active_isa();
    int threads = thread_count();
    ~Restore() {
      cpu::set_isa(isa);
      set_thread_count(threads);
    }
  } const restore;
  cpu::set_isa(cpu::Isa::kPortable);
  set_thread_count(1);
  return compute(Device::kCpu);
}

}  // namespace shflbw::selftest
