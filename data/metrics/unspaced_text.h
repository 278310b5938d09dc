#pragma once

#include <iosfwd>
#include <string_view>

#include <shflbw/data/metrics/text_score.h>

namespace shflbw {

/// Warns if `references` are in a script without spaces between its words, and `tokenizer` does
/// not split it. `setting` is what the user writes before the name of a better one.
void warn_of_unspaced_text(const Sentences& references, std::string_view name,
                           BleuTokenizer tokenizer, std::string_view setting, std::ostream& log);

}  // namespace shflbw
