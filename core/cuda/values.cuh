#pragma once

// How kernels read and write a tensor in any layout.

#include <shflbw/core/check.h>
#include <shflbw/core/cuda/layouts.h>
#include <shflbw/kernels/cuda/chunk.cuh>

namespace shflbw::cuda {

/// A tensor's memory, whatever its type.
struct Values {
  explicit Values(const Tensor& tensor) : data(tensor.raw()), type(tensor.layout().type) {}

  __device__ float get(int64_t i) const {
    return type == DType::kF32 ? load_global<float>(static_cast<const float*>(data) + i)
                               : widen(load_global<uint16_t>(halves() + i), type);
  }
  __device__ void set(int64_t i, float value) const {
    if (type == DType::kF32) {
      store_global(static_cast<float*>(data) + i, value);
    } else {
      store_global(halves() + i, narrow(value, type));
    }
  }

  /// These are for 16-bit types, and `i` is a multiple of 8.
  __device__ Chunk get_chunk(int64_t i) const {
    return widen_chunk(load_global<uint4>(halves() + i), type);
  }
  __device__ void set_chunk(int64_t i, const Chunk& chunk) const {
    store_global(halves() + i, narrow_chunk(chunk, type));
  }

  __device__ uint16_t* halves() const { return static_cast<uint16_t*>(data); }

  void* data;
  DType type;
};

/// A tensor [..., features] of at most three axes, taken one feature of 8 tokens at a time. With
/// neighbouring features in neighbouring lanes, either order is moved in wide accesses.
struct TokenChunks {
  explicit TokenChunks(const Tensor& tensor)
      : values(tensor),
        tokens(tensor.defined() ? tensor.rows() : 0),
        features(tensor.defined() ? tensor.dim(-1) : 0),
        is_rows(tensor.layout().order == Layout::Order::kRows) {
    require(is_rows || tensor.rank() < 4, "the pixels of images {} are no tokens", tensor.shape());
  }

  /// What it gives for tokens beyond the last has no meaning.
  __device__ Chunk get(int64_t first_token, int64_t feature) const {
    if (!is_rows) return values.get_chunk(feature * round_up(tokens, kChunk) + first_token);
    Chunk chunk;
#pragma unroll
    for (int i = 0; i < kChunk; ++i) {
      const int64_t token = first_token + i;
      chunk.of[i] = token < tokens ? values.get(token * features + feature) : 0;
    }
    return chunk;
  }

  __device__ void set(int64_t first_token, int64_t feature, const Chunk& chunk) const {
    if (!is_rows) return values.set_chunk(feature * round_up(tokens, kChunk) + first_token, chunk);
#pragma unroll
    for (int i = 0; i < kChunk; ++i) {
      const int64_t token = first_token + i;
      if (token < tokens) values.set(token * features + feature, chunk.of[i]);
    }
  }

  Values values;
  int64_t tokens;
  int64_t features;
  bool is_rows;
};

}  // namespace shflbw::cuda
