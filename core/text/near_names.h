#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace shflbw {

/// Whether two names are equal but for letter case, '-' and '_': "Shfl-BW" and "shfl_bw" are.
bool same_name(std::string_view a, std::string_view b);

/// Up to `limit` of `known` that `name` may be a misspelling of, nearest first.
std::vector<std::string> near_names(std::string_view name, const std::vector<std::string>& known,
                                    size_t limit = 3);

/// The end of a message: "; did you mean 'a' or 'b'?", or nothing if no name is near.
std::string did_you_mean(std::string_view name, const std::vector<std::string>& known);

/// "'a', 'b' or 'c'"
std::string one_of(const std::vector<std::string>& names);

/// "'a', 'b', 'c' and 5 more", for a list that may be long. It is safe for a terminal.
std::string some_of(const std::vector<std::string>& names, size_t shown = 8);

}  // namespace shflbw
