// A block of 8 warps takes 8 tokens, which in the order kFeatures are one chunk of each feature.

#include <shflbw/core/check.h>
#include <shflbw/core/cuda/loops.cuh>
#include <shflbw/core/cuda/token_kernels.h>
#include <shflbw/core/cuda/values.cuh>

namespace shflbw::cuda {
namespace {

constexpr int kTokenThreads = kChunk * kWarpSize;

__device__ unsigned thread_in_block() {
  return threadIdx.y * kWarpSize + threadIdx.x;
}

__device__ float sum_over_warp(float value) {
  return Lanes{}.sum(kWarpSize, [&](int64_t) { return value; });
}

template <class Job>
void launch_tokens(void (*kernel)(Job), int64_t blocks, int64_t shared_bytes, const Job& job) {
  require(blocks <= INT32_MAX, "a batch of {} blocks is too large for one launch", blocks);
  if (blocks == 0) return;
  launch(kernel, static_cast<unsigned>(blocks), dim3(kWarpSize, kChunk),
         static_cast<int>(shared_bytes), job);
}

struct NormJob {
  TokenChunks x;
  const float* weight;
  const float* bias;
  float epsilon;
  TokenChunks out;
};

constexpr int kNormSharedBytes = sizeof(float) * kChunk * kChunk;

/// Each token's mean over the features of term(value, token), known to all threads.
template <class Term>
__device__ Chunk mean_over_features(const TokenChunks& x, int64_t first_token, Term term) {
  Chunk own{};
  for (int64_t feature = thread_in_block(); feature < x.features; feature += kTokenThreads) {
    const Chunk values = x.get(first_token, feature);
#pragma unroll
    for (int i = 0; i < kChunk; ++i) own.of[i] += term(values.of[i], i);
  }
  auto* by_warp = reinterpret_cast<float*>(shared_memory());
#pragma unroll
  for (int i = 0; i < kChunk; ++i) {
    const float sum = sum_over_warp(own.of[i]);
    if (threadIdx.x == 0) store_shared(by_warp + threadIdx.y * kChunk + i, sum);
  }
  __syncthreads();
  Chunk mean{};
#pragma unroll
  for (int i = 0; i < kChunk; ++i) {
    for (int warp = 0; warp < kChunk; ++warp) {
      mean.of[i] += load_shared<float>(by_warp + warp * kChunk + i);
    }
    mean.of[i] /= static_cast<float>(x.features);
  }
  __syncthreads();
  return mean;
}

__global__ void __launch_bounds__(kTokenThreads) normalise_tokens(const NormJob job) {
  const int64_t first_token = int64_t{blockIdx.x} * kChunk;
  const Chunk mean = mean_over_features(job.x, first_token, [](float x, int) { return x; });
  Chunk gain = mean_over_features(
      job.x, first_token, [&](float x, int i) { return (x - mean.of[i]) * (x - mean.of[i]); });
#pragma unroll
  for (float& variance : gain.of) variance = 1 / sqrtf(variance + job.epsilon);
  for (int64_t feature = thread_in_block(); feature < job.x.features; feature += kTokenThreads) {
    const auto weight = load_global<float>(job.weight + feature);
    const auto bias = load_global<float>(job.bias + feature);
    Chunk values = job.x.get(first_token, feature);
#pragma unroll
    for (int i = 0; i < kChunk; ++i) {
      values.of[i] = (values.of[i] - mean.of[i]) * gain.of[i] * weight + bias;
    }
    job.out.set(first_token, feature, values);
  }
}

struct AttentionJob {
  TokenChunks queries;
  Values keys;
  Values values;
  int heads;
  int head_width;
  float scale;
  const int32_t* lengths;
  const int32_t* slots;
  /// T and S.
  int queries_per_sentence;
  int most_keys;
  TokenChunks new_keys;
  TokenChunks new_values;
  int64_t first_new;
  TokenChunks out;
};

/// A key's share of the softmax, not yet divided by the total.
struct alignas(8) KeyWeight {
  float weight;
  int32_t entry;
};

/// One head of 8 tokens. The block moves them between global and shared memory together, and in
/// between each warp attends for one of them.
class HeadOfTokens {
 public:
  static constexpr int64_t shared_bytes(int64_t head_width) {
    return kWeightBytes + 2 * head_width * kChunk * int64_t{sizeof(float)};
  }

  __device__ explicit HeadOfTokens(const AttentionJob& job)
      : job_(job),
        first_token_(int64_t{blockIdx.x / job.heads} * kChunk),
        first_feature_(static_cast<int>(blockIdx.x % job.heads) * job.head_width) {}

  __device__ void read() const {
    for (auto c = static_cast<int>(thread_in_block()); c < job_.head_width; c += kTokenThreads) {
      const Chunk chunk = job_.queries.get(first_token_, first_feature_ + c);
#pragma unroll
      for (int i = 0; i < kChunk; ++i) {
        store_shared(query(i) + c, job_.scale * chunk.of[i]);
        store_shared(context(i) + c, 0.F);
      }
      if (job_.new_keys.tokens == 0) continue;
      append(job_.new_keys, job_.keys, c);
      append(job_.new_values, job_.values, c);
    }
  }

  /// Takes 32 keys at a time, one for each lane, and rescales the sums whenever the largest score
  /// so far grows.
  __device__ void attend() const {
    const int64_t token = first_token_ + threadIdx.y;
    if (token >= job_.queries.tokens) return;
    const int64_t sentence = token / job_.queries_per_sentence;
    const int visible =
        job_.slots != nullptr ? job_.most_keys : load_global<int32_t>(job_.lengths + sentence);
    float largest = -math::kInfinity;
    float total = 0;
    for (int first = 0; first < visible; first += kWarpSize) {
      const int key = first + static_cast<int>(threadIdx.x);
      int32_t entry = 0;
      float score = -math::kInfinity;
      if (key < visible) {
        entry = job_.slots != nullptr
                    ? load_global<int32_t>(job_.slots + token * job_.most_keys + key)
                    : static_cast<int32_t>(sentence * job_.most_keys + key);
        score = score_of(entry);
      }
      const float next = fmaxf(largest, Lanes{}.max(kWarpSize, [&](int64_t) { return score; }));
      const float shrink = math::exp(largest - next);
      const float weight = math::exp(score - next);
      largest = next;
      store_shared(weights() + threadIdx.x, KeyWeight{weight, entry});
      total = total * shrink + sum_over_warp(weight);
      const bool is_last = visible - first <= kWarpSize;
      add_values(is_last ? visible - first : kWarpSize, shrink, is_last ? 1 / total : 1);
    }
  }

  __device__ void write() const {
    for (auto c = static_cast<int>(thread_in_block()); c < job_.head_width; c += kTokenThreads) {
      Chunk chunk;
#pragma unroll
      for (int i = 0; i < kChunk; ++i) chunk.of[i] = load_shared<float>(context(i) + c);
      job_.out.set(first_token_, first_feature_ + c, chunk);
    }
  }

 private:
  static constexpr int64_t kWeightBytes = kTokenThreads * sizeof(KeyWeight);

  // Shared memory holds each warp's weights, then the queries, then the weighted sums.
  __device__ static KeyWeight* weights() {
    return reinterpret_cast<KeyWeight*>(shared_memory()) + threadIdx.y * kWarpSize;
  }
  __device__ float* query(unsigned token) const {
    return reinterpret_cast<float*>(shared_memory() + kWeightBytes) + token * job_.head_width;
  }
  __device__ float* context(unsigned token) const { return query(kChunk + token); }

  __device__ int64_t index_of(int64_t entry) const {
    return entry * job_.queries.features + first_feature_;
  }

  __device__ void append(const TokenChunks& fresh, const Values& entries, int c) const {
    const Chunk chunk = fresh.get(first_token_, first_feature_ + c);
#pragma unroll
    for (int i = 0; i < kChunk; ++i) {
      if (first_token_ + i >= fresh.tokens) continue;
      entries.set(index_of(job_.first_new + first_token_ + i) + c, chunk.of[i]);
    }
  }

  __device__ float score_of(int32_t entry) const {
    const float* own = query(threadIdx.y);
    const int64_t key = index_of(entry);
    float sum = 0;
    if (job_.keys.type == DType::kF32 || job_.head_width % kChunk != 0) {
      for (int c = 0; c < job_.head_width; ++c) {
        sum += load_shared<float>(own + c) * job_.keys.get(key + c);
      }
      return sum;
    }
    for (int c = 0; c < job_.head_width; c += kChunk) {
      const Chunk chunk = job_.keys.get_chunk(key + c);
#pragma unroll
      for (int i = 0; i < kChunk; ++i) sum += load_shared<float>(own + c + i) * chunk.of[i];
    }
    return sum;
  }

  /// context = (shrink * context + the first `count` weighted values) * share
  __device__ void add_values(int count, float shrink, float share) const {
    __syncwarp();
    for (auto c = static_cast<int>(threadIdx.x); c < job_.head_width; c += kWarpSize) {
      float sum = shrink * load_shared<float>(context(threadIdx.y) + c);
      for (int i = 0; i < count; ++i) {
        const auto key = load_shared<KeyWeight>(weights() + i);
        sum += key.weight * job_.values.get(index_of(key.entry) + c);
      }
      store_shared(context(threadIdx.y) + c, sum * share);
    }
    __syncwarp();
  }

  const AttentionJob& job_;
  int64_t first_token_;
  int first_feature_;
};

__global__ void __launch_bounds__(kTokenThreads) attend_with_heads(const AttentionJob job) {
  const HeadOfTokens head(job);
  head.read();
  __syncthreads();
  head.attend();
  __syncthreads();
  head.write();
}

}  // namespace

Tensor layer_norm(const Tensor& x, const Tensor& weight, const Tensor& bias, float epsilon,
                  Layout layout) {
  Tensor out = empty_in(layout, x.shape());
  launch_tokens(normalise_tokens, ceil_div(x.rows(), kChunk), kNormSharedBytes,
                NormJob{TokenChunks(x), weight.data(), bias.data(), epsilon, TokenChunks(out)});
  return out;
}

bool can_attend(int64_t head_width) {
  constexpr int64_t kSharedBytesWithoutAsking = 48 << 10;
  return HeadOfTokens::shared_bytes(head_width) <= kSharedBytesWithoutAsking;
}

Tensor attend(const Attention& attention) {
  const Tensor& queries = attention.queries;
  const Tensor keys = to_rows(attention.keys);
  const Tensor values = to_rows(attention.values);
  require(keys.rows() <= INT32_MAX, "keys {} are too many for the GPU kernel", keys.shape());
  const bool has_slots = attention.slots.defined();
  const int64_t head_width = queries.dim(-1) / attention.heads;
  Tensor out = empty_in(queries.layout(), queries.shape());
  launch_tokens(
      attend_with_heads, ceil_div(queries.rows(), kChunk) * attention.heads,
      HeadOfTokens::shared_bytes(head_width),
      AttentionJob{TokenChunks(queries), Values(keys), Values(values),
                   static_cast<int>(attention.heads), static_cast<int>(head_width), attention.scale,
                   attention.lengths.data<int32_t>(), attention.slots.data<int32_t>(),
                   static_cast<int>(has_slots ? 1 : queries.dim(1)),
                   static_cast<int>((has_slots ? attention.slots : keys).dim(1)),
                   TokenChunks(attention.new_keys), TokenChunks(attention.new_values),
                   attention.first_new, TokenChunks(out)});
  return out;
}

}  // namespace shflbw::cuda
