#include <algorithm>

#include <shflbw/data/text/line_reader.h>
#include <shflbw/data/text/parallel_corpus.h>

namespace shflbw {
namespace {

constexpr int32_t kSkippedEmpty = -1;
constexpr int32_t kSkippedLong = -2;
constexpr int64_t kPairsPerChunk = 8192;

using LinePair = std::pair<std::string, std::string>;

std::vector<LinePair> read_line_pairs(LineReader& source, LineReader& target, int64_t count) {
  std::vector<LinePair> pairs;
  for (LinePair pair;
       std::ssize(pairs) < count && source.next(pair.first) && target.next(pair.second);) {
    pairs.push_back(pair);
  }
  return pairs;
}

TokenIds pair_record(const LinePair& lines, const Tokenizer& tokenizer, int64_t max_length) {
  const TokenIds source = tokenizer.encode(lines.first, Side::kSource);
  const TokenIds target = tokenizer.encode(lines.second, Side::kTarget);
  if (source.empty() || target.empty()) return {kSkippedEmpty};
  if (std::max(std::ssize(source), std::ssize(target)) > max_length) return {kSkippedLong};
  TokenIds record{static_cast<int32_t>(source.size()), static_cast<int32_t>(target.size())};
  std::ranges::copy(source, std::back_inserter(record));
  std::ranges::copy(target, std::back_inserter(record));
  return record;
}

std::vector<int32_t> tokenize_corpus(const ParallelFiles& files, const Tokenizer& tokenizer,
                                     const CorpusLimits& limits, const CorpusProgress& progress) {
  const int64_t lines = files.count_pairs();
  LineReader source(files.source);
  LineReader target(files.target);
  std::vector<int32_t> records;
  for (int64_t wanted = limits.max_pairs; wanted > 0;) {
    const int64_t done = source.line_number();
    if (progress && done < lines) progress(done, done + std::min(lines - done, wanted));
    const auto pairs = read_line_pairs(source, target, std::min(wanted, kPairsPerChunk));
    if (pairs.empty()) break;
    std::vector<TokenIds> chunk(pairs.size());
#pragma omp parallel for schedule(dynamic, 64)
    for (size_t i = 0; i < pairs.size(); ++i) {
      chunk[i] = pair_record(pairs[i], tokenizer, limits.max_length);
    }
    for (const TokenIds& record : chunk) {
      records.insert(records.end(), record.begin(), record.end());
      if (record.front() > 0) --wanted;
    }
  }
  return records;
}

}  // namespace

int64_t ParallelFiles::count_pairs() const {
  LineReader sources(source);
  LineReader targets(target);
  check_same_length(sources, targets);
  return sources.line_number();
}

ParallelCorpus::ParallelCorpus(const ParallelFiles& files, const TokenizerFiles& tokenizer,
                               const CorpusLimits& limits, const TextCache& cache,
                               const CorpusProgress& progress) {
  CacheKey key("corpus records, version 1");
  key.add_file(files.source).add_file(files.target).add(limits.max_length).add(limits.max_pairs);
  key.add(static_cast<int64_t>(tokenizer.type));
  for (const auto& [name, bytes] : tokenizer.bytes) key.add(name).add(bytes);

  if (auto cached = cache.load<std::vector<int32_t>>(key)) {
    records_ = std::move(*cached);
  } else {
    records_ = tokenize_corpus(files, *make_tokenizer(tokenizer, "tokenizer"), limits, progress);
    cache.store(key,
                {reinterpret_cast<const char*>(records_.data()), std::span(records_).size_bytes()});
  }
  index_records();
}

void ParallelCorpus::index_records() {
  for (int64_t at = 0; at < std::ssize(records_);) {
    if (records_[at] < 0) {
      ++(records_[at++] == kSkippedEmpty ? skipped_empty_ : skipped_long_);
    } else {
      starts_.push_back(at);
      at += 2 + records_[at] + records_[at + 1];
    }
  }
}

std::span<const int32_t> ParallelCorpus::sentence(int64_t pair, Side side) const {
  const auto record = std::span(records_).subspan(starts_[pair]);
  return side == Side::kSource ? record.subspan(2, record[0])
                               : record.subspan(2 + record[0], record[1]);
}

}  // namespace shflbw
