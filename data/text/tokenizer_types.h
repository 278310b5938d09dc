#pragma once

// The implementations behind make_tokenizer. Their InputErrors name no file.

#include <memory>
#include <optional>
#include <string>

#include <shflbw/data/text/tokenizer.h>

namespace shflbw {

inline constexpr int64_t kMaxVocabulary = int64_t{1} << 22;

std::unique_ptr<Tokenizer> make_sentencepiece_tokenizer(const TokenizerFiles& files);
std::unique_ptr<Tokenizer> make_marian_tokenizer(const TokenizerFiles& files);
std::unique_ptr<Tokenizer> make_dictionary_tokenizer(const TokenizerFiles& files);

/// Throws an InputError if `files` lacks it.
const std::string& tokenizer_file(const TokenizerFiles& files, const std::string& name);
/// The entry TokenizerFiles::kSize.
std::optional<int64_t> stored_size(const TokenizerFiles& files);

}  // namespace shflbw
