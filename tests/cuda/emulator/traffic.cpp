#include "traffic.h"

#include <algorithm>
#include <span>

#include "emulator.h"

namespace shflbw::emulator {
namespace {

/// The distinct units of `unit_bytes` that the active lanes start in.
std::vector<uintptr_t> units_touched(std::span<const uintptr_t> addresses, int unit_bytes) {
  std::vector<uintptr_t> units;
  for (const uintptr_t address : addresses) {
    if (address != 0) units.push_back(address / unit_bytes);
  }
  std::ranges::sort(units);
  units.erase(std::ranges::unique(units).begin(), units.end());
  return units;
}

/// The 32 banks serve 128 bytes a pass: all lanes for words, 16 for 8 bytes and 8 for 16 bytes.
/// Among those, lanes with the same address share a pass, and others on the same banks do not.
int64_t conflicts_of(std::span<const uintptr_t> addresses, int bytes) {
  const size_t together = 128 / bytes;
  int64_t conflicts = 0;
  for (size_t first = 0; first < kLanes; first += together) {
    std::array<int, kLanes> passes{};
    for (const uintptr_t unit : units_touched(addresses.subspan(first, together), bytes)) {
      ++passes.at(unit % together);
    }
    conflicts += std::max(std::ranges::max(passes) - 1, 0);
  }
  return conflicts;
}

}  // namespace

void Traffic::record(Kind kind, int thread, const void* address, int bytes) {
  if (!settings().counts_traffic) return;
  Series& series = series_[{kind, bytes, thread / kLanes}];
  const size_t index = series.recorded.at(thread % kLanes)++;
  if (index == series.instructions.size()) series.instructions.emplace_back();
  series.instructions[index].at(thread % kLanes) = reinterpret_cast<uintptr_t>(address);
}

void Traffic::count() {
  Counters& total = counters();
  for (const auto& [key, series] : series_) {
    const auto [kind, bytes, warp] = key;
    for (const Addresses& addresses : series.instructions) {
      if (kind != Kind::kGlobalRead) {
        total.bank_conflicts += conflicts_of(addresses, bytes);
        continue;
      }
      const int64_t loaded = bytes * std::ssize(units_touched(addresses, bytes));
      total.loaded_bytes += loaded;
      if (bytes == 16) total.wide_bytes += loaded;
      total.sector_bytes += 32 * std::ssize(units_touched(addresses, 32));
    }
  }
  discard();
}

}  // namespace shflbw::emulator
