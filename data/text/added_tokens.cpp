#include <charconv>
#include <map>

#include <shflbw/core/check.h>
#include <shflbw/core/io/file.h>
#include <shflbw/core/io/json.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/data/text/added_tokens.h>
#include <shflbw/data/text/decode.h>
#include <shflbw/data/text/tokenizer_types.h>

namespace shflbw {
namespace {

using TokensById = std::map<int32_t, AddedToken>;

void keep_added_token(AddedToken token, int64_t id, const std::string& origin, TokensById& tokens) {
  if (token.text.empty() || id < 0 || id >= kMaxVocabulary) {
    fail_input("{}: the added token '{}' needs a text and a number from 0 to {}", origin,
               token.text, kMaxVocabulary - 1);
  }
  token.id = static_cast<int32_t>(id);
  if (token.text != "</s>" && token.text != "<unk>" && token.text != "<pad>") {
    tokens.emplace(token.id, token);
  }
}

/// From each id to its token, as in the added_tokens_decoder of tokenizer_config.json.
void keep_described_tokens(const JsonValue& table, const std::string& origin, TokensById& tokens) {
  for (const auto& [number, entry] : table.members()) {
    int64_t id = -1;
    std::from_chars(number.data(), number.data() + number.size(), id);
    keep_added_token({.text = entry["content"].text(),
                      .is_special = entry.has("special") && entry["special"].boolean(),
                      .is_single_word = entry.has("single_word") && entry["single_word"].boolean()},
                     id, origin, tokens);
  }
}

std::vector<AddedToken> by_rising_id(const TokensById& tokens) {
  std::vector<AddedToken> list;
  list.reserve(tokens.size());
  for (const auto& [id, token] : tokens) list.push_back(token);
  return list;
}

JsonValue read_token_json(const std::filesystem::path& path) {
  constexpr int64_t kMaxBytes = 1 << 20;
  if (!std::filesystem::exists(path)) return JsonValue::parse("{}", "");
  return JsonValue::parse(decode_text(read_file(path, kMaxBytes), path.string()), path.string());
}

}  // namespace

std::vector<AddedToken> read_added_tokens(const std::filesystem::path& folder) {
  TokensById tokens;
  const std::filesystem::path described = folder / "tokenizer_config.json";
  if (const JsonValue config = read_token_json(described); config.has("added_tokens_decoder")) {
    keep_described_tokens(config["added_tokens_decoder"], described.string(), tokens);
  }
  // Older releases of transformers write only this file.
  const std::filesystem::path numbered = folder / "added_tokens.json";
  for (const auto& [text, id] : read_token_json(numbered).members()) {
    keep_added_token({.text = text}, id.integer(), numbered.string(), tokens);
  }
  return by_rising_id(tokens);
}

std::string added_tokens_json(const std::vector<AddedToken>& tokens) {
  Json::Members table;
  for (const AddedToken& token : tokens) {
    table.emplace_back(std::to_string(token.id),
                       Json::object({{"content", token.text},
                                     {"special", token.is_special},
                                     {"single_word", token.is_single_word}}));
  }
  return Json::object(table).compact();
}

std::vector<AddedToken> parse_added_tokens(std::string_view json) {
  const std::string origin = "the list of added tokens";
  TokensById tokens;
  keep_described_tokens(JsonValue::parse(json, origin), origin, tokens);
  return by_rising_id(tokens);
}

AddedTokenMatch find_added_token(std::string_view text, const std::vector<AddedToken>& tokens) {
  AddedTokenMatch first{.at = text.size()};
  for (const AddedToken& token : tokens) {
    const auto is_inside_word = [&](size_t at) {
      const size_t end = at + token.text.size();
      return (at > 0 && text[at - 1] != ' ') || (end < text.size() && text[end] != ' ');
    };
    size_t at = text.find(token.text);
    while (at < text.size() && token.is_single_word && is_inside_word(at)) {
      at = text.find(token.text, at + 1);
    }
    if (at < first.at || (at == first.at && token.text.size() > first.token->text.size())) {
      first = {at, &token};
    }
  }
  return first;
}

}  // namespace shflbw
