#pragma once

#include <filesystem>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include <shflbw/core/io/weight_file.h>
#include <shflbw/core/token_batch.h>

namespace shflbw {

enum class Side : uint8_t { kSource, kTarget };

/// All that defines a tokenizer.
struct TokenizerFiles {
  enum class Type : uint8_t {
    /// "model": a SentencePiece model for both languages.
    kSentencePiece,
    /// "source.spm", "target.spm", "vocab.json" and perhaps "target_vocab.json".
    kMarian,
    /// "dictionary": a fairseq or NVIDIA Transformer dictionary, for text split by subword-nmt.
    kFairseq,
    /// "dictionary": the vocabulary of NVIDIA's GNMT, likewise.
    kNvidiaGnmt,
  };

  // Further entries of `bytes`, which adjust a tokenizer and are not files of the user's.
  /// If it is there, a SentencePiece model reads white space that it lacks as a space, drops
  /// invisible characters that it lacks, and composes accents. Without folding it has no such
  /// rules.
  static constexpr const char* kFallback = "fallback";
  /// Marian's added tokens; see added_tokens_json.
  static constexpr const char* kAdded = "added";
  /// The rows of the embedding in decimal, where the vocabulary implies another number.
  static constexpr const char* kSize = "size";

  Type type = Type::kSentencePiece;
  std::map<std::string, std::string> bytes;

  bool operator==(const TokenizerFiles&) const = default;
  /// Whether the two are equal but for those further entries.
  bool has_same_files(const TokenizerFiles& other) const;

  /// `path` is a folder for Marian and the one file for the others.
  static TokenizerFiles read(Type type, const std::filesystem::path& path);

  /// A model file has the type in its metadata as "tokenizer", and the files among its assets as
  /// "tokenizer.NAME".
  void store(WeightFile& model) const;
  static std::optional<TokenizerFiles> restore(const WeightFile& model);
};

/// The names that configs and model files use.
const std::map<std::string, TokenizerFiles::Type>& tokenizer_types();

struct SpecialTokens {
  /// The decoder's first input.
  int32_t start = 0;
  int32_t end = 0;
  /// Whether a source sentence begins with `start`. All end with `end`.
  bool starts_source = false;
  /// Padding and the like.
  TokenIds never_generated;
};

/// Turns sentences into ids and back. Safe to use from several threads.
class Tokenizer {
 public:
  virtual ~Tokenizer() = default;

  virtual int64_t size(Side side) const = 0;
  virtual SpecialTokens special_tokens() const = 0;
  /// Adds no start or end token.
  virtual TokenIds encode(std::string_view text, Side side) const = 0;
  virtual int32_t unknown_id(Side side) const = 0;
  /// The parts of `text` that encode as that id, with spaces between them.
  virtual std::string unknown_text(std::string_view text, Side side) const = 0;
  /// Takes ids of the target side.
  virtual std::string decode(std::span<const int32_t> ids) const = 0;
};

/// Whether a Marian vocabulary skips a number.
bool has_vocabulary_gaps(const TokenizerFiles& files);

/// A leading tag such as ">>deu<<", which chooses the language of a multilingual model; or nothing.
std::string_view language_tag(std::string_view text);

/// Throws an InputError that names `origin` if the files are incomplete or damaged.
std::unique_ptr<Tokenizer> make_tokenizer(const TokenizerFiles& files, std::string_view origin);

}  // namespace shflbw
