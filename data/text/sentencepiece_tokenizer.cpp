#include <algorithm>

#include <nlohmann/json.hpp>
#include <sentencepiece_processor.h>

#include <shflbw/core/check.h>
#include <shflbw/data/text/tokenizer_types.h>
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
  explicit SentencePieceTokenizer(const TokenizerFiles& files) {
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
    return processor_.EncodeAsIds(text);
  }

  std::string decode(std::span<const int32_t> ids) const override {
    return processor_.DecodeIds({ids.begin(), ids.end()});
  }

 private:
  SentencePieceProcessor processor_;
};

Vocabulary parse_marian_vocabulary(const TokenizerFiles& files, const std::string& name) {
  using Event = nlohmann::json::parse_event_t;
  const auto refuse_nesting = [&](int depth, Event /*event*/, nlohmann::json& /*value*/) {
    if (depth > 1) fail_input("{} is nested; it must map each piece to its number", name);
    return true;
  };
  const auto json = nlohmann::json::parse(tokenizer_file(files, name), refuse_nesting,
                                          /*allow_exceptions=*/false);
  if (!json.is_object()) fail_input("{} is not a JSON object from pieces to numbers", name);
  std::vector<std::string> pieces(json.size());
  for (const auto& [piece, id] : json.get_ref<const nlohmann::json::object_t&>()) {
    if (!id.is_number_unsigned() || id.get<size_t>() >= pieces.size()) {
      fail_input("{}: the number of '{}' must be from 0 to {}", name, piece, pieces.size() - 1);
    }
    pieces[id.get<size_t>()] = piece;
  }
  return Vocabulary(std::move(pieces));
}

/// One language of a Marian model: SentencePiece splits the text and a JSON file numbers the
/// pieces.
struct MarianSide {
  MarianSide(const TokenizerFiles& files, const std::string& model, const std::string& numbers)
      : vocabulary(parse_marian_vocabulary(files, numbers)) {
    load_processor(processor, files, model);
    for (const char* piece : {"</s>", "<unk>", "<pad>"}) {
      if (vocabulary.id(piece, -1) < 0) fail_input("{} lacks the piece {}", numbers, piece);
    }
  }

  int32_t id(std::string_view piece) const { return vocabulary.id(piece, unknown); }

  SentencePieceProcessor processor;
  Vocabulary vocabulary;
  int32_t unknown = vocabulary.id("<unk>", -1);
};

class MarianTokenizer final : public Tokenizer {
 public:
  explicit MarianTokenizer(const TokenizerFiles& files)
      : source_(files, "source.spm", "vocab.json"),
        target_(files, "target.spm",
                files.bytes.contains("target_vocab.json") ? "target_vocab.json" : "vocab.json") {
    if (source_.id("</s>") != target_.id("</s>")) {
      fail_input("vocab.json and target_vocab.json must give </s> the same number");
    }
  }

  int64_t size(Side side) const override { return language(side).vocabulary.size(); }

  SpecialTokens special_tokens() const override {
    const int32_t padding = target_.id("<pad>");
    return {.start = padding, .end = target_.id("</s>"), .never_generated = {padding}};
  }

  TokenIds encode(std::string_view text, Side side) const override {
    const MarianSide& marian = language(side);
    TokenIds ids;
    // A leading tag such as >>deu<< chooses the language of a multilingual model.
    if (const size_t close = text.find("<<");
        text.starts_with(">>") && close != std::string::npos) {
      ids.push_back(marian.id(text.substr(0, close + 2)));
      text.remove_prefix(close + 2);
    }
    for (const std::string& piece : marian.processor.EncodeAsPieces(text)) {
      ids.push_back(marian.id(piece));
    }
    return ids;
  }

  std::string decode(std::span<const int32_t> ids) const override {
    std::vector<std::string> pieces;
    for (const int32_t id : ids) {
      if (id != target_.unknown) pieces.push_back(target_.vocabulary.piece(id));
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
};

}  // namespace

std::unique_ptr<Tokenizer> make_sentencepiece_tokenizer(const TokenizerFiles& files) {
  return std::make_unique<SentencePieceTokenizer>(files);
}

std::unique_ptr<Tokenizer> make_marian_tokenizer(const TokenizerFiles& files) {
  return std::make_unique<MarianTokenizer>(files);
}

}  // namespace shflbw
