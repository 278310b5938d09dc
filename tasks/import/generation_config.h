#pragma once

// The settings of transformers' generate, as our `decode` section.

#include <string>
#include <vector>

#include <shflbw/core/io/json.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/data/text/tokenizer.h>
#include <shflbw/models/beam_search.h>
#include <shflbw/tasks/import/folder_settings.h>

namespace shflbw {

struct GenerationSettings {
  Json decode;
  /// The keys that would change what transformers writes, and that we do not follow.
  std::vector<std::string> ignored;
};

/// `settings` is a generation_config.json, or the config.json of a folder that has none.
GenerationSettings read_generation_settings(const JsonValue& settings,
                                            const SpecialTokens& special);

/// Accepts every key of generation that we know, whether it is followed or not.
void accept_generation_keys(FolderSettings& settings);

/// The members of a generation_config.json that turn the search `before` into `after`.
Json generation_changes(const BeamOptions& before, const BeamOptions& after);

}  // namespace shflbw
