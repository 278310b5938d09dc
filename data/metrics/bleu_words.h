#pragma once

#include <string>
#include <vector>

#include <shflbw/data/metrics/text_score.h>

namespace shflbw {

/// The words that BLEU counts, by the rules of the WMT script mteval-v13a, of its international
/// successor, or of sacreBLEU's tokenizers for Chinese and for single characters.
std::vector<std::u32string> bleu_words(std::u32string line, BleuTokenizer tokenizer);

}  // namespace shflbw
