#include <algorithm>
#include <array>
#include <atomic>
#include <cstdlib>

#include <hwy/targets.h>

#include <shflbw/core/check.h>
#include <shflbw/core/cpu/isa.h>

namespace shflbw::cpu {
namespace {

Isa initial_isa() {
  const std::vector<Isa> supported = supported_isas();
  const char* wanted = std::getenv("SHFLBW_ISA");
  if (wanted == nullptr || *wanted == '\0') return supported.back();
  for (const Isa isa : supported) {
    if (to_string(isa) == wanted) return isa;
  }
  fail_input(
      "SHFLBW_ISA is '{}'; set it to portable, avx2 or avx512 (this processor runs up to {})",
      wanted, to_string(supported.back()));
}

std::atomic<Isa>& chosen_isa() {
  static std::atomic<Isa> isa(initial_isa());
  return isa;
}

}  // namespace

std::string_view to_string(Isa isa) {
  constexpr std::array<std::string_view, 3> kNames = {"portable", "avx2", "avx512"};
  return kNames.at(static_cast<size_t>(isa));
}

std::vector<Isa> supported_isas() {
  static const int64_t targets = hwy::SupportedTargets();
  std::vector<Isa> isas = {Isa::kPortable};
  if ((targets & HWY_AVX2) != 0) isas.push_back(Isa::kAvx2);
  if ((targets & HWY_AVX3) != 0) isas.push_back(Isa::kAvx512);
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
