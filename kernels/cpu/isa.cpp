#include <algorithm>
#include <array>
#include <atomic>
#include <cstdlib>

#ifdef __x86_64__
#include <cpuid.h>
#elif defined(__aarch64__)
#include <sys/auxv.h>
#endif

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cpu/isa.h>
#include <shflbw/kernels/input_error.h>

namespace shflbw::cpu {
namespace {

Isa initial_isa() {
  const std::vector<Isa> supported = supported_isas();
  const char* wanted = std::getenv("SHFLBW_ISA");
  if (wanted == nullptr || *wanted == '\0') return supported.back();
  if (std::string_view(wanted) == "portable") return Isa::kPortable;
  std::string names;
  for (const Isa isa : supported) {
    if (to_string(isa) == wanted) return isa;
    if (isa != supported.front()) names += isa == supported.back() ? " or " : ", ";
    names += to_string(isa);
  }
  throw InputError("SHFLBW_ISA is '" + std::string(wanted) + "'; on this processor, set it to " +
                   names);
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

bool has_dot_product([[maybe_unused]] Isa isa) {
#ifdef __x86_64__
  // Older compilers have no name for AVX-VNNI, so this reads leaf 7 of CPUID itself.
  const auto has_bit = [](unsigned subleaf, size_t index, int bit) {
    std::array<unsigned, 4> words{};
    __get_cpuid_count(7, subleaf, words.data(), &words[1], &words[2], &words[3]);
    return (words.at(index) >> bit & 1) != 0;
  };
  static const bool has_avx_vnni = has_bit(1, 0, 4);
  static const bool has_avx512_vnni = has_bit(0, 2, 11);
  return (isa == Isa::kAvx2 && has_avx_vnni) || (isa == Isa::kAvx512 && has_avx512_vnni);
#elif defined(__aarch64__)
  return (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) != 0;
#else
  return false;
#endif
}

}  // namespace shflbw::cpu
