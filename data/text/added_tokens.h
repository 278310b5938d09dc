#pragma once

// The tokens that users of transformers add to a tokenizer with add_tokens.

#include <cstdint>
#include <filesystem>
#include <string>
#include <string_view>
#include <vector>

namespace shflbw {

struct AddedToken {
  std::string text;
  std::int32_t id = 0;
  /// Left out of a translation.
  bool is_special = false;
  /// Matched only between spaces.
  bool is_single_word = false;
};

/// Those of a folder's tokenizer_config.json and added_tokens.json, by rising id, without the end,
/// unknown and padding tokens.
std::vector<AddedToken> read_added_tokens(const std::filesystem::path& folder);

/// To and from the form in which a model file keeps them.
std::string added_tokens_json(const std::vector<AddedToken>& tokens);
std::vector<AddedToken> parse_added_tokens(std::string_view json);

struct AddedTokenMatch {
  /// The size of the text if there is no token.
  std::size_t at = 0;
  const AddedToken* token = nullptr;
};

/// The first token in `text`, and the longest of those that start there.
AddedTokenMatch find_added_token(std::string_view text, const std::vector<AddedToken>& tokens);

}  // namespace shflbw
