#include <algorithm>

#include <shflbw/data/text/parallel_corpus.h>

namespace shflbw {
namespace {

constexpr int32_t kSkippedEmpty = -1;
constexpr int32_t kSkippedLong = -2;
constexpr int32_t kLineWithoutPair = -3;
constexpr int64_t kPairsPerChunk = 8192;

std::vector<SentencePair> read_pairs(PairReader& reader, int64_t count) {
  std::vector<SentencePair> pairs;
  for (SentencePair pair; std::ssize(pairs) < count && reader.next(pair);) pairs.push_back(pair);
  return pairs;
}

TokenIds pair_record(const SentencePair& pair, const Tokenizer& tokenizer, int64_t max_length) {
  const TokenIds source = tokenizer.encode(pair.source, Side::kSource);
  const TokenIds target = tokenizer.encode(pair.target, Side::kTarget);
  if (source.empty() || target.empty()) return {kSkippedEmpty};
  if (std::max(std::ssize(source), std::ssize(target)) > max_length) return {kSkippedLong};
  TokenIds record{static_cast<int32_t>(source.size()), static_cast<int32_t>(target.size())};
  std::ranges::copy(source, std::back_inserter(record));
  std::ranges::copy(target, std::back_inserter(record));
  return record;
}

std::vector<int32_t> tokenize_corpus(const ParallelFiles& files, const Tokenizer& tokenizer,
                                     const CorpusLimits& limits, const CorpusProgress& progress) {
  const int64_t total = files.count_pairs();
  PairReader reader(files);
  std::vector<int32_t> records;
  int64_t done = 0;
  int64_t line = 0;
  for (int64_t wanted = limits.max_pairs; wanted > 0;) {
    if (progress && done < total) progress(done, done + std::min(total - done, wanted));
    const auto pairs = read_pairs(reader, std::min(wanted, kPairsPerChunk));
    if (pairs.empty()) break;
    std::vector<TokenIds> chunk(pairs.size());
#pragma omp parallel for schedule(dynamic, 64)
    for (size_t i = 0; i < pairs.size(); ++i) {
      chunk[i] = pair_record(pairs[i], tokenizer, limits.max_length);
    }
    for (size_t i = 0; i < pairs.size(); ++i) {
      while (++line < pairs[i].line) records.push_back(kLineWithoutPair);
      records.insert(records.end(), chunk[i].begin(), chunk[i].end());
      if (chunk[i].front() > 0) --wanted;
    }
    done += std::ssize(pairs);
  }
  return records;
}

}  // namespace

ParallelCorpus::ParallelCorpus(const ParallelFiles& files, const TokenizerFiles& tokenizer,
                               const CorpusLimits& limits, const TextCache& cache,
                               const CorpusProgress& progress) {
  CacheKey key("corpus records, version 1");
  key.add_text(files).add(limits.max_length).add(limits.max_pairs);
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
      if (records_[at] == kSkippedEmpty) ++skipped_empty_;
      if (records_[at] == kSkippedLong) ++skipped_long_;
      ++at;
    } else {
      starts_.push_back(at);
      at += 2 + records_[at] + records_[at + 1];
    }
  }
}

std::vector<int64_t> ParallelCorpus::lines_with(int32_t token, Side side) const {
  std::vector<int64_t> lines;
  int64_t line = 0;
  int64_t end = 0;
  for (int64_t pair = 0; pair < size(); ++pair) {
    // Each line between two pairs has a record of one number.
    const int64_t start = starts_[pair];
    line += start - end + 1;
    end = start + 2 + records_[start] + records_[start + 1];
    if (std::ranges::count(sentence(pair, side), token) > 0) lines.push_back(line);
  }
  return lines;
}

std::span<const int32_t> ParallelCorpus::sentence(int64_t pair, Side side) const {
  const auto record = std::span(records_).subspan(starts_[pair]);
  return side == Side::kSource ? record.subspan(2, record[0])
                               : record.subspan(2 + record[0], record[1]);
}

}  // namespace shflbw
