#include <cstdlib>

#include <shflbw/core/check.h>
#include <shflbw/core/io/file.h>
#include <shflbw/data/text/added_tokens.h>
#include <shflbw/data/text/decode.h>
#include <shflbw/data/text/tokenizer.h>
#include <shflbw/data/text/tokenizer_types.h>

namespace shflbw {
namespace {

constexpr int64_t kMaxTokenizerFileBytes = int64_t{256} << 20;
constexpr const char* kTokenizerKey = "tokenizer";
constexpr std::string_view kTokenizerAssetPrefix = "tokenizer.";

std::string read_tokenizer_bytes(const std::filesystem::path& path) {
  return read_file(path, kMaxTokenizerFileBytes);
}

std::string read_tokenizer_text(const std::filesystem::path& path) {
  return decode_text(read_tokenizer_bytes(path), path.string());
}

}  // namespace

const std::map<std::string, TokenizerFiles::Type>& tokenizer_types() {
  using enum TokenizerFiles::Type;
  static const std::map<std::string, TokenizerFiles::Type> types{{"sentencepiece", kSentencePiece},
                                                                 {"marian", kMarian},
                                                                 {"fairseq", kFairseq},
                                                                 {"nvidia-gnmt", kNvidiaGnmt}};
  return types;
}

TokenizerFiles TokenizerFiles::read(Type type, const std::filesystem::path& path) {
  if (type == Type::kSentencePiece) return {type, {{"model", read_tokenizer_bytes(path)}}};
  if (type != Type::kMarian) return {type, {{"dictionary", read_tokenizer_text(path)}}};
  TokenizerFiles files{type};
  for (const char* name : {"source.spm", "target.spm"}) {
    files.bytes[name] = read_tokenizer_bytes(path / name);
  }
  files.bytes["vocab.json"] = read_tokenizer_text(path / "vocab.json");
  if (std::filesystem::exists(path / "target_vocab.json")) {
    files.bytes["target_vocab.json"] = read_tokenizer_text(path / "target_vocab.json");
  }
  if (const std::vector<AddedToken> added = read_added_tokens(path); !added.empty()) {
    files.bytes[kAdded] = added_tokens_json(added);
  }
  return files;
}

bool TokenizerFiles::has_same_files(const TokenizerFiles& other) const {
  const auto plain = [](TokenizerFiles files) {
    for (const char* entry : {kFallback, kAdded, kSize}) files.bytes.erase(entry);
    return files;
  };
  return plain(*this) == plain(other);
}

void TokenizerFiles::store(WeightFile& model) const {
  for (const auto& [name, named_type] : tokenizer_types()) {
    if (named_type == type) model.metadata[kTokenizerKey] = name;
  }
  for (const auto& [name, content] : bytes) {
    model.assets[std::string(kTokenizerAssetPrefix) + name] = content;
  }
}

std::optional<TokenizerFiles> TokenizerFiles::restore(const WeightFile& model) {
  const auto type_name = model.metadata.find(kTokenizerKey);
  if (type_name == model.metadata.end()) return std::nullopt;
  const auto known = tokenizer_types().find(type_name->second);
  if (known == tokenizer_types().end()) {
    fail_input("the model's tokenizer type '{}' is unknown; a newer shflbw may read it",
               type_name->second);
  }
  TokenizerFiles files{known->second};
  for (const auto& [name, content] : model.assets) {
    if (name.starts_with(kTokenizerAssetPrefix)) {
      files.bytes[name.substr(kTokenizerAssetPrefix.size())] = content;
    }
  }
  return files;
}

const std::string& tokenizer_file(const TokenizerFiles& files, const std::string& name) {
  const auto found = files.bytes.find(name);
  if (found == files.bytes.end()) fail_input("the tokenizer's '{}' is missing", name);
  return found->second;
}

std::optional<int64_t> stored_size(const TokenizerFiles& files) {
  const auto found = files.bytes.find(TokenizerFiles::kSize);
  if (found == files.bytes.end()) return std::nullopt;
  const int64_t size = std::strtoll(found->second.c_str(), nullptr, 10);
  if (size < 1 || size > kMaxVocabulary) {
    fail_input("the size of the vocabulary must be from 1 to {}", kMaxVocabulary);
  }
  return size;
}

std::string_view language_tag(std::string_view text) {
  const size_t close = text.starts_with(">>") ? text.find("<<") : std::string_view::npos;
  return close == std::string_view::npos ? std::string_view() : text.substr(0, close + 2);
}

std::unique_ptr<Tokenizer> make_tokenizer(const TokenizerFiles& files, std::string_view origin) {
  using enum TokenizerFiles::Type;
  try {
    if (files.type == kSentencePiece) return make_sentencepiece_tokenizer(files);
    if (files.type == kMarian) return make_marian_tokenizer(files);
    return make_dictionary_tokenizer(files);
  } catch (const InputError& error) {
    fail_input("{}: {}", origin, error.what());
  }
}

}  // namespace shflbw
