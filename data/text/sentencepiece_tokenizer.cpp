#include <algorithm>
#include <array>

#include <fmt/format.h>
#include <nlohmann/json.hpp>
#include <sentencepiece_processor.h>

#include <shflbw/core/check.h>
#include <shflbw/data/text/added_tokens.h>
#include <shflbw/data/text/tokenizer_types.h>
#include <shflbw/data/text/unicode.h>
#include <shflbw/data/text/vocabulary.h>

namespace shflbw {
namespace {

using sentencepiece::SentencePieceProcessor;

void load_processor(SentencePieceProcessor& processor, const TokenizerFiles& files,
                    const std::string& name) {
  if (!processor.LoadFromSerializedProto(tokenizer_file(files, name)).ok()) {
    fail_input(
        "the tokenizer's '{}' is not a SentencePiece model, or is damaged. spm_train writes one "
        "as NAME.model",
        name);
  }
}

class SentencePieceTokenizer final : public Tokenizer {
 public:
  explicit SentencePieceTokenizer(const TokenizerFiles& files)
      : has_fallback_(files.bytes.contains(TokenizerFiles::kFallback)) {
    load_processor(processor_, files, "model");
    if (processor_.eos_id() < 0) {
      fail_input("the SentencePiece model has no end piece. Train it without --eos_id=-1");
    }
  }

  int64_t size(Side /*side*/) const override { return processor_.GetPieceSize(); }

  SpecialTokens special_tokens() const override {
    SpecialTokens special{.start = processor_.bos_id(), .end = processor_.eos_id()};
    if (special.start < 0) special.start = special.end;
    for (int32_t id = 0; id < processor_.GetPieceSize(); ++id) {
      if (id != special.end && (processor_.IsControl(id) || processor_.IsUnknown(id))) {
        special.never_generated.push_back(id);
      }
    }
    return special;
  }

  TokenIds encode(std::string_view text, Side /*side*/) const override {
    TokenIds ids = processor_.EncodeAsIds(text);
    if (!has_fallback_ || std::ranges::count(ids, processor_.unk_id()) == 0) return ids;
    return processor_.EncodeAsIds(respelt(text));
  }

  int32_t unknown_id(Side /*side*/) const override { return processor_.unk_id(); }

  std::string unknown_text(std::string_view text, Side /*side*/) const override {
    std::vector<std::string> pieces =
        processor_.EncodeAsPieces(has_fallback_ ? respelt(text) : std::string(text));
    std::erase_if(pieces, [&](const std::string& piece) { return has_piece(piece); });
    return fmt::format("{}", fmt::join(pieces, " "));
  }

  std::string decode(std::span<const int32_t> ids) const override {
    return processor_.DecodeIds({ids.begin(), ids.end()});
  }

 private:
  bool has_piece(const std::string& piece) const {
    return processor_.PieceToId(piece) != processor_.unk_id();
  }

  /// The same text to a reader, with fewer characters that the model lacks.
  std::string respelt(std::string_view text) const {
    const auto lacks = [&](char32_t c) { return !has_piece(to_utf8({&c, 1})); };
    std::u32string characters = to_code_points(text);
    std::u32string composed = to_code_points(to_composed(text));
    if (std::ranges::count_if(composed, lacks) < std::ranges::count_if(characters, lacks)) {
      characters = std::move(composed);
    }
    std::ranges::replace_if(
        characters, [&](char32_t c) { return is_white_space(c) && lacks(c); }, U' ');
    std::erase_if(characters, [&](char32_t c) { return is_invisible(c) && lacks(c); });
    return to_utf8(characters);
  }

  SentencePieceProcessor processor_;
  bool has_fallback_;
};

nlohmann::json parse_marian_json(const TokenizerFiles& files, const std::string& name) {
  using Event = nlohmann::json::parse_event_t;
  const auto refuse_nesting = [&](int depth, Event /*event*/, nlohmann::json& /*value*/) {
    if (depth > 1) fail_input("{} is nested; it must map each piece to its number", name);
    return true;
  };
  auto json = nlohmann::json::parse(tokenizer_file(files, name), refuse_nesting,
                                    /*allow_exceptions=*/false);
  if (!json.is_object()) fail_input("{} is not a JSON object from pieces to numbers", name);
  return json;
}

/// A number that no piece has gets an empty one.
std::vector<std::string> parse_marian_pieces(const TokenizerFiles& files, const std::string& name) {
  const nlohmann::json json = parse_marian_json(files, name);
  std::vector<std::string> pieces(json.size());
  for (const auto& [piece, id] : json.get_ref<const nlohmann::json::object_t&>()) {
    if (!id.is_number_unsigned() || id.get<size_t>() >= kMaxVocabulary) {
      fail_input("{}: the number of '{}' must be from 0 to {}", name, piece, kMaxVocabulary - 1);
    }
    pieces.resize(std::max(pieces.size(), id.get<size_t>() + 1));
    pieces[id.get<size_t>()] = piece;
  }
  return pieces;
}

std::vector<AddedToken> stored_added_tokens(const TokenizerFiles& files) {
  const auto found = files.bytes.find(TokenizerFiles::kAdded);
  return found == files.bytes.end() ? std::vector<AddedToken>() : parse_added_tokens(found->second);
}

/// Rows of the embedding that no token uses get empty pieces.
Vocabulary marian_vocabulary(const TokenizerFiles& files, const std::string& name,
                             const std::vector<AddedToken>& added) {
  std::vector<std::string> pieces = parse_marian_pieces(files, name);
  for (const AddedToken& token : added) {
    if (token.id >= std::ssize(pieces)) pieces.resize(token.id + 1);
    if (!pieces[token.id].empty() && pieces[token.id] != token.text) {
      fail_input("the added token '{}' has the number {}, which {} gives to '{}'", token.text,
                 token.id, name, pieces[token.id]);
    }
    pieces[token.id] = token.text;
  }
  if (name == "vocab.json") {
    pieces.resize(std::max(std::ssize(pieces), stored_size(files).value_or(0)));
  }
  return Vocabulary(std::move(pieces));
}

/// One language of a Marian model: SentencePiece splits the text and a JSON file numbers the
/// pieces.
struct MarianSide {
  MarianSide(const TokenizerFiles& files, const std::string& model, const std::string& numbers)
      : added(numbers == "vocab.json" ? stored_added_tokens(files) : std::vector<AddedToken>()),
        vocabulary(marian_vocabulary(files, numbers, added)) {
    load_processor(processor, files, model);
    for (const char* piece : {"</s>", "<unk>", "<pad>"}) {
      if (vocabulary.id(piece, -1) < 0) fail_input("{} lacks the piece {}", numbers, piece);
    }
  }

  int32_t id(std::string_view piece) const { return vocabulary.id(piece, unknown); }

  /// Added tokens and language tags are pieces of their own.
  std::vector<std::string> split(std::string_view text) const {
    std::vector<std::string> pieces;
    while (!text.empty()) {
      const AddedTokenMatch match = find_added_token(text, added);
      const std::string_view plain = text.substr(0, match.at);
      const std::string_view tag = language_tag(plain);
      if (!tag.empty()) pieces.emplace_back(tag);
      std::ranges::move(processor.EncodeAsPieces(plain.substr(tag.size())),
                        std::back_inserter(pieces));
      if (match.token == nullptr) break;
      pieces.push_back(match.token->text);
      text.remove_prefix(match.at + match.token->text.size());
    }
    return pieces;
  }

  bool is_silent(int32_t token) const {
    const auto found = std::ranges::find(added, token, &AddedToken::id);
    return token == unknown || (found != added.end() && found->is_special);
  }

  SentencePieceProcessor processor;
  /// They number on from vocab.json, so a target with its own vocabulary has none.
  std::vector<AddedToken> added;
  Vocabulary vocabulary;
  int32_t unknown = vocabulary.id("<unk>", -1);
};

class MarianTokenizer final : public Tokenizer {
 public:
  explicit MarianTokenizer(const TokenizerFiles& files)
      : source_(files, "source.spm", "vocab.json"),
        target_(files, "target.spm",
                files.bytes.contains("target_vocab.json") ? "target_vocab.json" : "vocab.json"),
        has_spare_rows_(files.bytes.contains(TokenizerFiles::kSize) || has_vocabulary_gaps(files)) {
    if (source_.id("</s>") != target_.id("</s>")) {
      fail_input("vocab.json and target_vocab.json must give </s> the same number");
    }
  }

  int64_t size(Side side) const override { return language(side).vocabulary.size(); }

  SpecialTokens special_tokens() const override {
    const int32_t padding = target_.id("<pad>");
    SpecialTokens special{
        .start = padding, .end = target_.id("</s>"), .never_generated = {padding}};
    if (has_spare_rows_) {
      for (int32_t id = 0; id < target_.vocabulary.size(); ++id) {
        if (target_.vocabulary.piece(id).empty()) special.never_generated.push_back(id);
      }
    }
    return special;
  }

  TokenIds encode(std::string_view text, Side side) const override {
    const MarianSide& marian = language(side);
    TokenIds ids;
    for (const std::string& piece : marian.split(text)) ids.push_back(marian.id(piece));
    return ids;
  }

  int32_t unknown_id(Side side) const override { return language(side).unknown; }

  std::string unknown_text(std::string_view text, Side side) const override {
    const MarianSide& marian = language(side);
    std::vector<std::string> pieces = marian.split(text);
    std::erase_if(pieces, [&](const auto& piece) { return marian.id(piece) != marian.unknown; });
    return fmt::format("{}", fmt::join(pieces, " "));
  }

  std::string decode(std::span<const int32_t> ids) const override {
    std::vector<std::string> pieces;
    for (const int32_t id : ids) {
      if (!target_.is_silent(id)) pieces.push_back(target_.vocabulary.piece(id));
    }
    std::string text = target_.processor.DecodePieces(pieces);
    // A piece that only the source language has comes through with its word mark.
    constexpr std::string_view kWordMark = "▁";
    for (size_t at = 0; (at = text.find(kWordMark, at)) != std::string::npos;) {
      text.replace(at, kWordMark.size(), " ");
    }
    text.erase(text.find_last_not_of(' ') + 1);
    return text.erase(0, text.find_first_not_of(' '));
  }

 private:
  const MarianSide& language(Side side) const { return side == Side::kSource ? source_ : target_; }

  MarianSide source_;
  MarianSide target_;
  bool has_spare_rows_;
};

}  // namespace

bool has_vocabulary_gaps(const TokenizerFiles& files) {
  return std::ranges::any_of(std::array{"vocab.json", "target_vocab.json"}, [&](const char* name) {
    if (!files.bytes.contains(name)) return false;
    const nlohmann::json json = parse_marian_json(files, name);
    return std::ranges::any_of(json, [&](const nlohmann::json& id) { return id >= json.size(); });
  });
}

std::unique_ptr<Tokenizer> make_sentencepiece_tokenizer(const TokenizerFiles& files) {
  return std::make_unique<SentencePieceTokenizer>(files);
}

std::unique_ptr<Tokenizer> make_marian_tokenizer(const TokenizerFiles& files) {
  return std::make_unique<MarianTokenizer>(files);
}

}  // namespace shflbw
