#pragma once

// The settings of transformers' generate, as our `decode` section.

#include <string>
#include <vector>

#include <shflbw/core/io/json.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/data/text/tokenizer.h>

namespace shflbw {

struct GenerationSettings {
  Json decode;
  /// The keys that would change what transformers writes, and that we do not follow.
  std::vector<std::string> ignored;
};

/// `settings` is a generation_config.json, or the config.json of a folder that has none.
GenerationSettings read_generation_settings(const JsonValue& settings,
                                            const SpecialTokens& special);

}  // namespace shflbw
