#include <algorithm>

#include <Eigen/Cholesky>

#include <shflbw/core/backend.h>
#include <shflbw/prune/parallel.h>
#include <shflbw/prune/reconstruction/inverse_factor.h>
#include <shflbw/prune/reconstruction/matrices.h>
#include <shflbw/prune/stop_check.h>

namespace shflbw::prune {
namespace {

/// X is built and used in blocks of this side, so that the products skip its zeros.
constexpr int64_t kFactorBlock = 96;

/// Replaces a square block, whose rows are `leading` apart, by the inverse of its Cholesky factor.
void invert_diagonal_block(float* first, int64_t side, int64_t leading) {
  using Rows = Eigen::Matrix<float, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
  Eigen::Map<Rows, 0, Eigen::OuterStride<>> block(first, side, side, Eigen::OuterStride<>(leading));
  const Eigen::LLT<Eigen::MatrixXd> factors(block.cast<double>());
  if (factors.info() != Eigen::Success) throw NotPositiveDefinite();
  Eigen::MatrixXd inverse = Eigen::MatrixXd::Identity(side, side);
  factors.matrixL().solveInPlace(inverse);
  block = inverse.cast<float>();
}

}  // namespace

InverseFactor::InverseFactor(Tensor matrix) : factor_(std::move(matrix)), size_(factor_.dim(0)) {
  for (int64_t done = 0; done < size_; done += kFactorBlock) {
    StopCheck::poll();
    extend(done, std::min(kFactorBlock, size_ - done));
  }
}

// With A's next rows [B C], the Cholesky factor gains the rows [L D], where L = B X^T and
// D D^T = C - L L^T. Its inverse gains the rows [-D^-1 L X, D^-1].
void InverseFactor::extend(int64_t done, int64_t count) {
  float* border = factor_.data() + done * size_;
  const MatrixView corner{border + done, size_};
  if (done == 0) {
    invert_diagonal_block(corner.data, count, size_);
    return;
  }
  const Tensor lower = times_transpose(border, count, done);
  const MatrixView left{lower.data(), done};
  Backend& host = backend(Device::kCpu);
  host.gemm({count, count, done, left, left.transpose(), corner, -1, /*accumulate=*/true});
  invert_diagonal_block(corner.data, count, size_);
  const Tensor carried = times_factor(lower);
  host.gemm({count, done, count, corner, {carried.data(), done}, {border, size_}, -1});
}

Tensor InverseFactor::times_transpose(float* rows, int64_t count, int64_t size) const {
  Tensor product = Tensor::empty({count, size});
  for (int64_t first = 0; first < size; first += kFactorBlock) {
    const int64_t end = std::min(first + kFactorBlock, size);
    backend(Device::kCpu)
        .gemm({.m = count,
               .n = end - first,
               .k = end,
               .a = {rows, size_},
               .b = MatrixView{factor_.data() + first * size_, size_}.transpose(),
               .c = {product.data() + first, size}});
  }
  return product;
}

Tensor InverseFactor::times_factor(const Tensor& rows) const {
  const int64_t size = rows.dim(1);
  Tensor product = Tensor::empty_like(rows);
  for (int64_t first = 0; first < size; first += kFactorBlock) {
    backend(Device::kCpu)
        .gemm({.m = rows.dim(0),
               .n = std::min(kFactorBlock, size - first),
               .k = size - first,
               .a = {rows.data() + first, size},
               .b = {factor_.data() + first * size_ + first, size_},
               .c = {product.data() + first, size}});
  }
  return product;
}

Tensor InverseFactor::solve(const Tensor& rows) const {
  return times_factor(times_transpose(rows.data(), rows.dim(0), size_));
}

Tensor InverseFactor::inverse() const {
  Tensor inverse = Tensor::empty({size_, size_});
  run_jobs(ceil_div(size_, kFactorBlock), [&](int64_t block) {
    const int64_t first = block * kFactorBlock;
    const int64_t end = std::min(first + kFactorBlock, size_);
    float* below = factor_.data() + first * size_;
    backend(Device::kCpu)
        .gemm({.m = end - first,
               .n = end,
               .k = size_ - first,
               .a = MatrixView{below + first, size_}.transpose(),
               .b = {below, size_},
               .c = {inverse.data() + first * size_, size_}});
  });
  mirror_lower_triangle(inverse);
  return inverse;
}

}  // namespace shflbw::prune
