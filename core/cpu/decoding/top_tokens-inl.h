// The likeliest tokens of a row, in two passes. The first finds a score that enough tokens reach,
// and the second collects those while it sums the softmax.

// NOLINTBEGIN(misc-definitions-in-headers): only decoding.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE::decoding {

/// Whole vectors of a row, and its end padded with minus infinity.
HWY_INLINE Vector load_scores(const float* row, int64_t at, int64_t size) {
  if (HWY_LIKELY(at + kLanes <= size)) return hn::LoadU(kFloats, row + at);
  HWY_ALIGN float padded[kLanes];
  for (int i = 0; i < kLanes; ++i) padded[i] = at + i < size ? row[at + i] : -math::kInfinity;
  return hn::Load(kFloats, padded);
}

struct RowBounds {
  /// Of all tokens.
  float largest;
  /// At least `count` allowed tokens score this or more, unless it is minus infinity.
  float threshold;
};

/// Each lane of a few vectors keeps a maximum, and so stands for a token of its own.
HWY_INLINE RowBounds bounds_of(const TopTokenRows& job, const float* scores) {
  constexpr int kChains = 4;
  Vector largest[kChains];
  Vector allowed[kChains];
  SHFLBW_UNROLLED for (int v = 0; v < kChains; ++v) largest[v] = allowed[v] = impossible();
  int64_t at = 0;
  for (; at + kChains * kLanes <= job.vocabulary; at += kChains * kLanes) {
    SHFLBW_UNROLLED for (int v = 0; v < kChains; ++v) {
      const Vector some = hn::LoadU(kFloats, scores + at + v * kLanes);
      largest[v] = hn::Max(largest[v], some);
      allowed[v] =
          hn::Max(allowed[v], hn::Add(some, hn::LoadU(kFloats, job.penalties + at + v * kLanes)));
    }
  }
  for (; at < job.vocabulary; at += kLanes) {
    const Vector some = load_scores(scores, at, job.vocabulary);
    largest[0] = hn::Max(largest[0], some);
    allowed[0] = hn::Max(allowed[0], hn::Add(some, load_scores(job.penalties, at, job.vocabulary)));
  }
  const Vector all = hn::Max(hn::Max(largest[0], largest[1]), hn::Max(largest[2], largest[3]));
  // Each round strikes out the best that are left. Ties go together, which only lowers the result.
  Vector threshold = impossible();
  for (int64_t rank = 0; rank < job.count; ++rank) {
    threshold = hn::MaxOfLanes(
        kFloats, hn::Max(hn::Max(allowed[0], allowed[1]), hn::Max(allowed[2], allowed[3])));
    SHFLBW_UNROLLED for (Vector& some : allowed) some =
        hn::IfThenElse(hn::Lt(some, threshold), some, impossible());
  }
  return {hn::GetLane(hn::MaxOfLanes(kFloats, all)), hn::GetLane(threshold)};
}

struct Candidate {
  float score;
  int32_t id;
};

/// Returns the sum of the softmax's terms, and lists where the vectors start that reach the
/// threshold.
HWY_NOINLINE float sum_terms(const float* scores, int64_t vocabulary, RowBounds bounds,
                             int32_t*& reached) {
  int32_t* next = reached;
  Vector total = hn::Zero(kFloats);
  const auto add = [&](Vector some, int64_t at) HWY_ATTR {
    total = hn::Add(total, exp_of(hn::Sub(some, hn::Set(kFloats, bounds.largest))));
    *next = static_cast<int32_t>(at);
    next += hn::AllFalse(kFloats, hn::Ge(some, hn::Set(kFloats, bounds.threshold))) ? 0 : 1;
  };
  int64_t at = 0;
  for (; at + kLanes <= vocabulary; at += kLanes) {
    prefetch_into_l2(scores + vocabulary + at);
    add(hn::LoadU(kFloats, scores + at), at);
  }
  if (at < vocabulary) add(load_scores(scores, at, vocabulary), at);
  reached = next;
  return hn::GetLane(hn::SumOfLanes(kFloats, total));
}

void pick_from_rows(const void* rows, int64_t begin, int64_t end) {
  const TopTokenRows job = *static_cast<const TopTokenRows*>(rows);
  std::vector<Candidate> candidates;
  std::vector<int32_t> starts(ceil_div(job.vocabulary, kLanes));
  for (int64_t row = begin; row < end; ++row) {
    const float* scores = job.logits + row * job.vocabulary;
    const RowBounds bounds = bounds_of(job, scores);
    int32_t* starts_end = starts.data();
    const float log_total =
        bounds.largest + std::log(sum_terms(scores, job.vocabulary, bounds, starts_end));
    candidates.clear();
    for (const int32_t* start = starts.data(); start != starts_end; ++start) {
      for (int32_t id = *start; id < std::min<int64_t>(job.vocabulary, *start + kLanes); ++id) {
        if (scores[id] >= bounds.threshold && job.penalties[id] == 0)
          candidates.push_back({scores[id], id});
      }
    }
    const auto last = candidates.begin() + std::min<int64_t>(job.count, std::ssize(candidates));
    std::partial_sort(candidates.begin(), last, candidates.end(), [](Candidate a, Candidate b) {
      return a.score > b.score || (a.score == b.score && a.id < b.id);
    });
    candidates.resize(job.count, {-math::kInfinity, 0});
    candidates.push_back({scores[job.always], job.always});
    for (int64_t at = row * (job.count + 1); const auto [score, id] : candidates) {
      job.ids[at] = id;
      job.log_probabilities[at++] = score - log_total;
    }
  }
}

}  // namespace shflbw::cpu::HWY_NAMESPACE::decoding
// NOLINTEND(misc-definitions-in-headers)
