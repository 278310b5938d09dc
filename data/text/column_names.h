#pragma once

// What the headers of a table and the keys of JSON records say about their text.

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace shflbw {

/// What a name stands for: a language's code for "en", "eng_Latn" or "English text", kSourceRole or
/// kTargetRole for "src" or "Translation", and kTextRole for "sentence1". Empty for anything else.
std::string column_meaning(std::string_view name);

inline constexpr const char* kSourceRole = "source";
inline constexpr const char* kTargetRole = "target";
inline constexpr const char* kTextRole = "text";

/// The only one of `names` that is `wanted` in any letter case, or else the only one that means the
/// same. "translation.en" also goes by "en".
std::optional<size_t> find_column(const std::vector<std::string>& names, std::string_view wanted);

}  // namespace shflbw
