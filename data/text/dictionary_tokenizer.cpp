#include <algorithm>
#include <sstream>

#include <fmt/format.h>

#include <shflbw/core/check.h>
#include <shflbw/data/text/tokenizer_types.h>
#include <shflbw/data/text/unicode.h>
#include <shflbw/data/text/vocabulary.h>

namespace shflbw {
namespace {

/// Both toolkits fill a vocabulary up to a multiple of 8 with "madeupword0000" and so on.
constexpr std::string_view kFillerPrefix = "madeupword";
constexpr std::string_view kJoiner = "@@";

/// A line is a piece, and in fairseq's files a space and its count.
void append_dictionary(const TokenizerFiles& files, std::vector<std::string>& pieces) {
  std::istringstream lines(tokenizer_file(files, "dictionary"));
  const size_t reserved = pieces.size();
  for (std::string line; std::getline(lines, line);) {
    pieces.push_back(line.substr(0, line.find_first_of(" \r")));
  }
  while (pieces.back().empty()) pieces.pop_back();
  if (pieces.size() == reserved) fail_input("the dictionary is empty");
}

/// For text that is already split into pieces, with "@@" on those that the next one continues.
class DictionaryTokenizer final : public Tokenizer {
 public:
  DictionaryTokenizer(std::vector<std::string> pieces, SpecialTokens special, int32_t unknown)
      : vocabulary_(std::move(pieces)), special_(std::move(special)), unknown_(unknown) {
    for (int32_t id = 0; id < vocabulary_.size(); ++id) {
      if (vocabulary_.piece(id).starts_with(kFillerPrefix)) special_.never_generated.push_back(id);
    }
  }

  int64_t size(Side /*side*/) const override { return vocabulary_.size(); }
  SpecialTokens special_tokens() const override { return special_; }

  TokenIds encode(std::string_view text, Side /*side*/) const override {
    TokenIds ids;
    for (const std::string_view piece : split_words(text)) {
      ids.push_back(vocabulary_.id(piece, unknown_));
    }
    return ids;
  }

  int32_t unknown_id(Side /*side*/) const override { return unknown_; }

  std::string unknown_text(std::string_view text, Side /*side*/) const override {
    std::vector<std::string_view> pieces = split_words(text);
    std::erase_if(pieces, [&](std::string_view piece) { return vocabulary_.id(piece, -1) >= 0; });
    return fmt::format("{}", fmt::join(pieces, " "));
  }

  std::string decode(std::span<const int32_t> ids) const override {
    std::string text;
    bool continues = true;
    for (const int32_t id : ids) {
      std::string_view piece = vocabulary_.piece(id);
      if (!continues) text += ' ';
      continues = piece.ends_with(kJoiner);
      if (continues) piece.remove_suffix(kJoiner.size());
      text += piece;
    }
    return text;
  }

 private:
  Vocabulary vocabulary_;
  SpecialTokens special_;
  int32_t unknown_;
};

std::unique_ptr<Tokenizer> make_fairseq_tokenizer(const TokenizerFiles& files) {
  std::vector<std::string> pieces{"<s>", "<pad>", "</s>", "<unk>"};
  append_dictionary(files, pieces);
  const SpecialTokens special{.start = 2, .end = 2, .never_generated = {0, 1}};
  return std::make_unique<DictionaryTokenizer>(std::move(pieces), special, /*unknown=*/3);
}

/// Unlike fairseq's, this file lacks the filler pieces, and a model trained in f32 has none.
std::unique_ptr<Tokenizer> make_nvidia_gnmt_tokenizer(const TokenizerFiles& files) {
  std::vector<std::string> pieces{"<pad>", "<unk>", "<s>", "<\\s>"};
  append_dictionary(files, pieces);
  const int64_t size = stored_size(files).value_or(8 * ceil_div(std::ssize(pieces), 8));
  for (int filler = 0; std::ssize(pieces) < size; ++filler) {
    pieces.push_back(fmt::format("{}{:04}", kFillerPrefix, filler));
  }
  const SpecialTokens special{
      .start = 2, .end = 3, .starts_source = true, .never_generated = {0, 2}};
  return std::make_unique<DictionaryTokenizer>(std::move(pieces), special, /*unknown=*/1);
}

}  // namespace

std::unique_ptr<Tokenizer> make_dictionary_tokenizer(const TokenizerFiles& files) {
  return files.type == TokenizerFiles::Type::kFairseq ? make_fairseq_tokenizer(files)
                                                      : make_nvidia_gnmt_tokenizer(files);
}

}  // namespace shflbw
