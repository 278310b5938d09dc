#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace shflbw {

/// The sentences of a paragraph, without the white space around them. It goes by rules that need no
/// language to be named, and knows the common abbreviations of a few European ones.
std::vector<std::string> split_sentences(std::string_view paragraph);

/// With a space between them, except after the stops of Chinese and Japanese.
std::string join_sentences(std::span<const std::string> sentences);

}  // namespace shflbw
