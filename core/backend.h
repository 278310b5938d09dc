#pragma once

#include <memory>

#include <shflbw/core/conv_geometry.h>
#include <shflbw/core/packed_kernel.h>
#include <shflbw/core/tensor.h>

namespace shflbw {

struct SparseMatrix;

/// A row-major f32 matrix in device memory, or a two-level batch of them (sentences, then heads).
struct MatrixView {
  float* data = nullptr;
  /// Elements between stored rows.
  int64_t leading = 0;
  bool transposed = false;
  int64_t outer_stride = 0;
  int64_t inner_stride = 0;

  MatrixView transpose() const { return {data, leading, !transposed, outer_stride, inner_stride}; }
};

/// c = scale * a * b, added to c if `accumulate`. After any transposition a is m x k and b is
/// k x n; c is m x n and never transposed.
struct Gemm {
  int64_t m = 0;
  int64_t n = 0;
  int64_t k = 0;
  MatrixView a;
  MatrixView b;
  MatrixView c;
  float scale = 1;
  bool accumulate = false;
  int64_t outer_count = 1;
  int64_t inner_count = 1;
};

/// The three tensors of a convolution: images [N, H, W, C], filters [M, C, R, S] and their product
/// [N, H', W', M]. In a backward pass two of them stand for gradients.
struct Convolution {
  ConvGeometry geometry;
  Tensor input;
  Tensor filters;
  Tensor output;
};

/// All that a device implements by itself. Every other op is one functor, run by core/loops.h.
class Backend {
 public:
  virtual ~Backend() = default;

  virtual std::shared_ptr<void> allocate(int64_t bytes) = 0;
  virtual void set_zero(void* memory, int64_t bytes) = 0;
  /// Each side is this device or the host. On return a host target is filled and a host source
  /// may be reused.
  virtual void copy(const void* source, Device from, void* target, Device to, int64_t bytes) = 0;
  virtual void synchronize() = 0;

  virtual void gemm(const Gemm& product) = 0;
  /// These overwrite `output`, `input` and `filters` respectively.
  virtual void conv_forward(const Convolution& conv) = 0;
  virtual void conv_backward_input(const Convolution& conv) = 0;
  virtual void conv_backward_filters(const Convolution& conv) = 0;

  /// Both take host weights, [M, K] or [M, C, R, S], and keep a copy of their own.
  virtual std::unique_ptr<PackedKernel> pack_dense(const Tensor& weight, const PackSpec& spec) = 0;
  virtual std::unique_ptr<PackedKernel> pack_sparse(const SparseMatrix& weight,
                                                    const PackSpec& spec) = 0;
  /// Converts what a packed kernel left in its own layout.
  virtual Tensor to_plain_layout(const Tensor& tensor) = 0;
};

Backend& backend(Device device);

}  // namespace shflbw
