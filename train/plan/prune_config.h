#pragma once

// The keys that say what to prune and by which schedule.

#include <optional>
#include <string>

#include <shflbw/prune/config.h>
#include <shflbw/tasks/config/config.h>

namespace shflbw {

Choices<Pattern> pattern_choices();
Choices<Search> search_choices();
Choices<Allocation> allocation_choices();
Choices<PruneMethod> method_choices();

/// Reads a `prune` section over `defaults`. A list of layer rules replaces the inherited one.
PruneConfig read_prune_config(const Section& section, PruneConfig defaults);

/// Reads the keys of a stage of `type`. Nothing if that type does not prune.
std::optional<ScheduleConfig> read_schedule_config(const std::string& type, const Section& stage);

}  // namespace shflbw
