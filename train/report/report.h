#pragma once

#include <string>

#include <shflbw/train/report/results.h>

namespace shflbw {

/// report.html. The curves come from the run's metrics.jsonl.
std::string html_report(const Run& run, const RunResults& results);

}  // namespace shflbw
