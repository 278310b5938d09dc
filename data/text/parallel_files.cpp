#include <shflbw/data/text/parallel_files.h>

namespace shflbw {

std::string ParallelFiles::names() const {
  return is_one_file() ? source.string() : source.string() + " and " + target.string();
}

int64_t ParallelFiles::count_pairs() const {
  PairReader reader(*this);
  int64_t count = 0;
  for (SentencePair pair; reader.next(pair);) ++count;
  return count;
}

PairReader::PairReader(const ParallelFiles& files) : source_(files.source) {
  if (files.is_one_file()) {
    LineReader start(files.source);
    table_ =
        PairTable::open(start.name(), read_lines(start, PairTable::kLayoutLines), files.choice);
  } else {
    target_.emplace(files.target);
  }
}

bool PairReader::next(SentencePair& pair) {
  if (target_) {
    const bool has_both = source_.next(pair.source) && target_->next(pair.target);
    if (!has_both) check_same_length(source_, *target_);
    pair.line = source_.line_number();
    return has_both;
  }
  for (std::string line; source_.next(line);) {
    std::vector<std::string> sentences = table_->sentences(line, source_.line_number());
    if (sentences.empty()) continue;
    pair = {std::move(sentences[0]), std::move(sentences[1]), source_.line_number()};
    return true;
  }
  return false;
}

}  // namespace shflbw
