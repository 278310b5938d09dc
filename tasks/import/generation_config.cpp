#include <array>
#include <optional>

#include <fmt/format.h>

#include <shflbw/core/error.h>
#include <shflbw/tasks/import/generation_config.h>

namespace shflbw {
namespace {

struct UnfollowedSetting {
  const char* key;
  /// The value at which it does nothing, if it has one besides null.
  std::optional<double> neutral = {};
};

/// Those that change the output. The settings of sampling count through do_sample.
constexpr auto kUnfollowedSettings = std::to_array<UnfollowedSetting>({
    {"max_length"},
    {"max_new_tokens"},
    {"min_length", 0},
    {"min_new_tokens", 0},
    {"max_time"},
    {"stop_strings"},
    {"do_sample", 0},
    {"num_beam_groups", 1},
    {"diversity_penalty", 0},
    {"penalty_alpha", 0},
    {"dola_layers"},
    {"repetition_penalty", 1},
    {"encoder_repetition_penalty", 1},
    {"encoder_no_repeat_ngram_size", 0},
    {"exponential_decay_length_penalty"},
    {"force_words_ids"},
    {"constraints"},
    {"forced_bos_token_id"},
    {"forced_decoder_ids"},
    {"sequence_bias"},
    {"token_healing", 0},
    {"guidance_scale", 1},
    {"watermarking_config"},
    {"num_return_sequences", 1},
});

constexpr std::array kSamplingSettings = {
    "temperature", "top_k", "top_p", "top_h", "min_p", "typical_p", "epsilon_cutoff", "eta_cutoff"};

/// Nothing if `read` finds a value of another type.
template <class Read>
auto if_of_type(const Read& read) -> std::optional<decltype(read())> {
  try {
    return read();
  } catch (const InputError&) {
    return std::nullopt;
  }
}

/// False counts as 0, and a list of one number as that number.
bool setting_is(const JsonValue& value, double expected) {
  return if_of_type([&] { return value.number() == expected; }).value_or(false) ||
         if_of_type([&] { return !value.boolean() && expected == 0; }).value_or(false) ||
         if_of_type([&] {
           return value.integers() == std::vector{static_cast<int64_t>(expected)};
         }).value_or(false);
}

std::vector<std::string> ignored_settings(const JsonValue& settings, const SpecialTokens& special) {
  std::vector<UnfollowedSetting> all(kUnfollowedSettings.begin(), kUnfollowedSettings.end());
  all.push_back({"decoder_start_token_id", special.start});
  all.push_back({"eos_token_id", special.end});
  all.push_back({"forced_eos_token_id", special.end});
  std::vector<std::string> ignored;
  for (const auto& [key, neutral] : all) {
    if (settings.has(key) && !(neutral && setting_is(settings[key], *neutral))) {
      ignored.emplace_back(key);
    }
  }
  if (settings.has("do_sample") && !setting_is(settings["do_sample"], 0)) {
    for (const char* key : kSamplingSettings) {
      if (settings.has(key)) ignored.emplace_back(key);
    }
  }
  return ignored;
}

std::vector<std::string> banned_by_settings(const JsonValue& settings,
                                            const SpecialTokens& special) {
  std::vector<std::string> banned;
  if (settings.has("bad_words_ids")) {
    for (const JsonValue& sequence : settings["bad_words_ids"].items()) {
      banned.push_back(fmt::format("{}", fmt::join(sequence.integers(), " ")));
    }
  }
  for (const auto& [key, lead] : {std::pair<const char*, std::string>{"suppress_tokens", ""},
                                  {"begin_suppress_tokens", fmt::format("{} ", special.start)}}) {
    if (!settings.has(key)) continue;
    for (const int64_t token : settings[key].integers()) {
      banned.push_back(lead + std::to_string(token));
    }
  }
  return banned;
}

/// "true", which is how our own search stops, "false" or "never".
std::string early_stopping(const JsonValue& settings) {
  if (!settings.has("early_stopping")) return "false";
  const JsonValue rule = settings["early_stopping"];
  if (setting_is(rule, 0)) return "false";
  return if_of_type([&] { return rule.boolean(); }) ? "true" : rule.text();
}

}  // namespace

GenerationSettings read_generation_settings(const JsonValue& settings,
                                            const SpecialTokens& special) {
  Json decode = Json::object();
  const int64_t beam = settings.has("num_beams") ? settings["num_beams"].integer() : 1;
  decode.set("beam", beam);
  if (settings.has("length_penalty")) {
    decode.set("length_penalty", settings["length_penalty"].number());
  }
  if (const std::string rule = early_stopping(settings); beam > 1 && rule != "true") {
    decode.set("early_stopping", rule);
  }
  if (settings.has("no_repeat_ngram_size") && settings["no_repeat_ngram_size"].integer() > 0) {
    decode.set("no_repeat_ngram_size", settings["no_repeat_ngram_size"].integer());
  }
  const bool renormalizes =
      settings.has("renormalize_logits") && settings["renormalize_logits"].boolean();
  if (renormalizes) decode.set("renormalize", true);
  std::vector<std::string> banned = banned_by_settings(settings, special);
  // Padding is never written, so naming it matters only for the probability that it leaves.
  if (!renormalizes) std::erase(banned, std::to_string(special.start));
  if (!banned.empty()) decode.set("banned_tokens", banned);
  return {decode, ignored_settings(settings, special)};
}

void accept_generation_keys(FolderSettings& settings) {
  for (const UnfollowedSetting& setting : kUnfollowedSettings) settings.accept(setting.key);
  for (const char* key : kSamplingSettings) settings.accept(key);
  settings.accept(
      "decoder_start_token_id eos_token_id forced_eos_token_id num_beams length_penalty "
      "early_stopping no_repeat_ngram_size renormalize_logits bad_words_ids suppress_tokens "
      "begin_suppress_tokens");
  // These change the speed or the form of the result, but not its tokens.
  settings.accept(
      "transformers_version bos_token_id pad_token_id use_cache cache_implementation cache_config "
      "output_attentions output_hidden_states output_scores output_logits return_dict_in_generate "
      "remove_invalid_values low_memory compile_config disable_compile");
}

Json generation_changes(const BeamOptions& before, const BeamOptions& after) {
  using Stop = BeamOptions::Stop;
  Json changes = Json::object();
  if (after.beam != before.beam) changes.set("num_beams", after.beam);
  if (after.length_penalty != before.length_penalty)
    changes.set("length_penalty", after.length_penalty);
  if (after.stop != before.stop || after.beam != before.beam) {
    changes.set("early_stopping", after.stop == Stop::kWhenHopeless
                                      ? Json("never")
                                      : Json(after.stop == Stop::kAtOnce && after.beam > 1));
  }
  if (after.no_repeat_ngram != before.no_repeat_ngram)
    changes.set("no_repeat_ngram_size", after.no_repeat_ngram);
  if (after.renormalize != before.renormalize) changes.set("renormalize_logits", after.renormalize);
  return changes;
}

}  // namespace shflbw
