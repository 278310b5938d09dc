#include <algorithm>
#include <array>
#include <atomic>
#include <cstdlib>

#include <shflbw/core/check.h>
#include <shflbw/core/cpu/isa.h>
#include <shflbw/core/text/near_names.h>

namespace shflbw::cpu {
namespace {

Isa initial_isa() {
  const std::vector<Isa> supported = supported_isas();
  const char* wanted = std::getenv("SHFLBW_ISA");
  if (wanted == nullptr || *wanted == '\0') return supported.back();
  if (std::string_view(wanted) == "portable") return Isa::kPortable;
  std::vector<std::string> names;
  for (const Isa isa : supported) {
    if (to_string(isa) == wanted) return isa;
    names.emplace_back(to_string(isa));
  }
  fail_input("SHFLBW_ISA is '{}'; on this processor, set it to {}", wanted, one_of(names));
}

std::atomic<Isa>& chosen_isa() {
  static std::atomic<Isa> isa(initial_isa());
  return isa;
}

}  // namespace

std::string_view to_string(Isa isa) {
#ifdef __aarch64__
  if (isa == Isa::kPortable) return "neon";
#endif
  constexpr std::array<std::string_view, 3> kNames = {"portable", "avx2", "avx512"};
  return kNames.at(static_cast<size_t>(isa));
}

std::vector<Isa> supported_isas() {
  std::vector<Isa> isas = {Isa::kPortable};
#ifdef __x86_64__
  // These also ask whether the system saves the registers. Every such processor has F16C too.
  __builtin_cpu_init();
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                        __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2");
  const bool has_avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                          __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq");
  if (has_avx2) isas.push_back(Isa::kAvx2);
  if (has_avx2 && has_avx512) isas.push_back(Isa::kAvx512);
#endif
  return isas;
}

Isa active_isa() {
  return chosen_isa().load(std::memory_order_relaxed);
}

void set_isa(Isa isa) {
  require(std::ranges::count(supported_isas(), isa) > 0, "this processor does not run {}",
          to_string(isa));
  chosen_isa() = isa;
}

}  // namespace shflbw::cpu
