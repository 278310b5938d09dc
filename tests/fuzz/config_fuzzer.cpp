// A run's config. What follows the last '|' is a --set override.

#include <shflbw/core/error.h>
#include <shflbw/train/plan/run_config.h>

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer calls it by this name.
extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  const std::string_view text(data, size);
  const size_t bar = text.rfind('|');
  std::vector<std::string> overrides;
  if (bar != std::string_view::npos) overrides.emplace_back(text.substr(bar + 1));
  try {
    shflbw::read_run_config(shflbw::Config::parse(text.substr(0, bar), "fuzzed.yaml", overrides));
  } catch (const shflbw::InputError&) {  // NOLINT(bugprone-empty-catch): the one right way to fail
  }
  return 0;
}
