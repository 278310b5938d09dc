// Attention for single queries. Scores come a vector of keys at a time, so that no sum is reduced
// by itself.

// NOLINTBEGIN(misc-definitions-in-headers): only decoding.cpp includes this.
namespace shflbw::cpu::HWY_NAMESPACE::decoding {

/// The sums of adjacent lanes: those of `first`, and then those of `second`.
HWY_INLINE Vector add_neighbours(Vector first, Vector second) {
  return hn::Add(hn::ConcatEven(kFloats, second, first), hn::ConcatOdd(kFloats, second, first));
}

/// The dot products of a query with kCount keys, each spread over kLanes / kCount adjacent lanes.
/// `rows` are the keys' offsets, of which the first `real` count.
template <int kCount>
HWY_INLINE Vector partial_scores(const float* query, const float* keys, const int64_t* rows,
                                 int64_t real, int64_t width) {
  if (real <= 0) return hn::Zero(kFloats);
  if constexpr (kCount == 4) {
    Vector sums[4];
    SHFLBW_UNROLLED for (Vector& sum : sums) sum = hn::Zero(kFloats);
    for (int64_t c = 0; c < width; c += kLanes) {
      const Vector part = hn::LoadU(kFloats, query + c);
      SHFLBW_UNROLLED for (int i = 0; i < 4; ++i) sums[i] =
          hn::MulAdd(part, hn::LoadU(kFloats, keys + rows[i] + c), sums[i]);
    }
    return add_neighbours(add_neighbours(sums[0], sums[1]), add_neighbours(sums[2], sums[3]));
  } else {
    return add_neighbours(
        partial_scores<kCount / 2>(query, keys, rows, real, width),
        partial_scores<kCount / 2>(query, keys, rows + kCount / 2, real - kCount / 2, width));
  }
}

/// Turns scores, padded to whole vectors with minus infinity, into their softmax.
HWY_INLINE void to_weights(float* scores, int64_t length) {
  Vector largest = impossible();
  for (int64_t s = 0; s < length; s += kLanes)
    largest = hn::Max(largest, hn::LoadU(kFloats, scores + s));
  largest = hn::MaxOfLanes(kFloats, largest);
  Vector total = hn::Zero(kFloats);
  for (int64_t s = 0; s < length; s += kLanes) {
    const Vector terms = exp_of(hn::Sub(hn::LoadU(kFloats, scores + s), largest));
    total = hn::Add(total, terms);
    hn::StoreU(terms, kFloats, scores + s);
  }
  total = hn::SumOfLanes(kFloats, total);
  for (int64_t s = 0; s < length; s += kLanes)
    hn::StoreU(hn::Div(hn::LoadU(kFloats, scores + s), total), kFloats, scores + s);
}

/// kVectors vectors of the output. Each has the weights of its own head.
template <int kVectors>
HWY_INLINE void mix_values(const float* values, const int64_t* rows, int64_t length,
                           const float* const* weights, float* out) {
  Vector sums[kVectors];
  SHFLBW_UNROLLED for (Vector& sum : sums) sum = hn::Zero(kFloats);
  for (int64_t s = 0; s < length; ++s) {
    SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[v] =
        hn::MulAdd(hn::Set(kFloats, weights[v][s]),
                   hn::LoadU(kFloats, values + rows[s] + v * kLanes), sums[v]);
  }
  SHFLBW_UNROLLED for (int v = 0; v < kVectors; ++v) hn::StoreU(sums[v], kFloats, out + v * kLanes);
}

/// The working memory of one thread.
class Attender {
 public:
  /// For the queries before `end`.
  Attender(const AttentionRows& job, int64_t end)
      : job_(job),
        end_(end),
        width_(job.heads * job.head_width),
        padded_entries_(round_up(job.most_entries, kLanes)),
        rows_(padded_entries_),
        weights_(job.heads * padded_entries_) {
    for (int64_t c = 0; c < width_; c += kLanes)
      weights_of_vector_.push_back(weights_.data() + c / job.head_width * padded_entries_);
  }

  void attend(int64_t query) {
    const int64_t length = list_rows(query / job_.queries_per_list);
    plan_fetches(query, length);
    score(job_.queries + query * width_, length);
    for (int64_t head = 0; head < job_.heads && length > 0; ++head)
      to_weights(&weights_[head * padded_entries_], length);
    constexpr int kMixed = 8;
    float* out = job_.out + query * width_;
    int64_t c = 0;
    for (; c + kMixed * kLanes <= width_; c += kMixed * kLanes)
      mix_values<kMixed>(job_.values + c, rows_.data(), length, &weights_of_vector_[c / kLanes],
                         out + c);
    for (; c < width_; c += kLanes)
      mix_values<1>(job_.values + c, rows_.data(), length, &weights_of_vector_[c / kLanes],
                    out + c);
  }

 private:
  int64_t length_of(int64_t list) const {
    return job_.slots != nullptr ? job_.most_entries : job_.lengths[list];
  }
  int64_t row_of(int64_t list, int64_t index) const {
    const int64_t entry = list * job_.most_entries + index;
    return (job_.slots != nullptr ? job_.slots[entry] : entry) * width_;
  }

  /// Returns their count. The last one is repeated up to a whole vector.
  int64_t list_rows(int64_t list) {
    const int64_t length = length_of(list);
    for (int64_t s = 0; s < round_up(length, kLanes); ++s)
      rows_[s] = row_of(list, std::min(s, length - 1));
    return length;
  }

  void score(const float* query, int64_t length) {
    const int64_t head_width = job_.head_width;
    for (int64_t s = 0; s < length; s += kLanes) {
      const auto is_real = hn::FirstN(kFloats, std::min<int64_t>(kLanes, length - s));
      for (int64_t head = 0; head < job_.heads; ++head) {
        const int64_t c = head * head_width;
        const Vector scores =
            partial_scores<kLanes>(query + c, job_.keys + c, &rows_[s], length - s, head_width);
        hn::StoreU(
            hn::IfThenElse(is_real, hn::Mul(scores, hn::Set(kFloats, job_.scale)), impossible()),
            kFloats, &weights_[head * padded_entries_ + s]);
        fetch_ahead();
      }
    }
  }

  /// Lists this query's share of the entries that the next list has and this one lacks.
  void plan_fetches(int64_t query, int64_t length) {
    const int64_t list = query / job_.queries_per_list + 1;
    upcoming_.clear();
    if (list * job_.queries_per_list >= end_) return;
    const Span own =
        Span{0, length_of(list)}.part(query % job_.queries_per_list, job_.queries_per_list);
    for (int64_t s = own.end - 1; s >= own.begin; --s) {
      if (s >= length || row_of(list, s) != rows_[s]) upcoming_.push_back(row_of(list, s));
    }
    fetches_per_step_ = ceil_div(std::ssize(upcoming_),
                                 job_.heads * std::max<int64_t>(ceil_div(length, kLanes), 1));
  }

  void fetch_ahead() {
    constexpr int64_t kLineFloats = 16;
    for (int64_t i = 0; i < fetches_per_step_ && !upcoming_.empty(); ++i, upcoming_.pop_back()) {
      for (int64_t at = upcoming_.back(), end = at + width_; at < end; at += kLineFloats) {
        prefetch_into_l2(job_.keys + at);
        prefetch_into_l2(job_.values + at);
      }
    }
  }

  const AttentionRows& job_;
  int64_t end_;
  int64_t width_;
  int64_t padded_entries_;
  /// The offset of each entry of the current list in the pool.
  std::vector<int64_t> rows_;
  /// [heads][padded entries]
  std::vector<float> weights_;
  std::vector<const float*> weights_of_vector_;
  /// Offsets in the pool that are still to be fetched, the next one last.
  std::vector<int64_t> upcoming_;
  int64_t fetches_per_step_ = 0;
};

void attend_to_lists(const void* job, int64_t begin, int64_t end) {
  Attender attender(*static_cast<const AttentionRows*>(job), end);
  for (int64_t query = begin; query < end; ++query) attender.attend(query);
}

}  // namespace shflbw::cpu::HWY_NAMESPACE::decoding
// NOLINTEND(misc-definitions-in-headers)
