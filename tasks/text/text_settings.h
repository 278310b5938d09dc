#pragma once

// The part of a config that a translation model keeps in its file.

#include <string>
#include <variant>

#include <shflbw/core/io/weight_file.h>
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
  /// Whether `config` has a key or a value that the first release does not know.
  bool needs_version_2 = false;
};

/// With `inherits`, absent keys are left open for a model file to fill.
TextSettings read_text_settings(const std::string& type, const Section& root,
                                bool inherits = false);

/// `given` with what it left open taken from `stored`, a model file's config, or else from the
/// defaults if that is empty.
TextSettings complete_text_settings(const TextSettings& given, const std::string& stored);

/// The oldest version of the file format that holds such a model.
int text_format_version(const TextSettings& settings, const TokenizerFiles& tokenizer);

/// What stands for `stored` with weights that are no model file: a config with the feed-forward
/// widths of a Transformer whose encoder and decoder differ in them, or else nothing.
std::string config_shown_by(const TensorMap& weights);

}  // namespace shflbw
