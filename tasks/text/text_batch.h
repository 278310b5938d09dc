#pragma once

#include <vector>

#include <shflbw/data/text/tokenizer.h>
#include <shflbw/tasks/task.h>

namespace shflbw {

/// Pairs of sentences, gathered into a Batch for teacher forcing.
class TextBatchBuilder {
 public:
  explicit TextBatchBuilder(SpecialTokens special) : special_(std::move(special)) {}

  /// Both are without special tokens.
  void add(std::span<const int32_t> source, std::span<const int32_t> target);
  /// One of so many equal parts of the pairs. It may be empty.
  Batch part(int part, int parts, Device device) const;
  /// That part's Batch::count.
  int64_t label_count(int part, int parts) const;

 private:
  std::pair<int64_t, int64_t> range_of(int part, int parts) const;

  SpecialTokens special_;
  std::vector<TokenIds> sources_;
  std::vector<TokenIds> inputs_;
  std::vector<TokenIds> labels_;
};

}  // namespace shflbw
