#pragma once

// The part of a config that a translation model keeps in its file.

#include <string>
#include <variant>

#include <shflbw/data/metrics/text_score.h>
#include <shflbw/models/gnmt.h>
#include <shflbw/models/transformer.h>
#include <shflbw/tasks/config/config.h>
#include <shflbw/tasks/text/translator.h>

namespace shflbw {

struct TextSettings {
  /// The sizes of the vocabularies come from the tokenizer.
  std::variant<TransformerConfig, GnmtConfig> network;
  DecodingOptions decoding;
  ScoreOptions scoring;
  /// The sections `model`, `decode` and `bleu`, as they were read.
  Json config;
};

/// With `inherits`, absent keys are left open for a model file to fill.
TextSettings read_text_settings(const std::string& type, const Section& root,
                                bool inherits = false);

/// `given` with what it left open taken from `stored`, a model file's config, or else from the
/// defaults if that is empty.
TextSettings complete_text_settings(const TextSettings& given, const std::string& stored);

}  // namespace shflbw
