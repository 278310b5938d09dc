#include <algorithm>
#include <cmath>
#include <vector>

#include <Eigen/Cholesky>

#include <shflbw/core/backend.h>
#include <shflbw/core/check.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/prune/parallel.h>
#include <shflbw/prune/patches.h>
#include <shflbw/prune/refit.h>

namespace shflbw {
namespace {

/// A batch of images has many more patches than the estimate needs.
constexpr int64_t kMostRowsPerInput = 4096;

/// Adds to the kept entries of a group's rows the correction d that solves
/// (gram[kept, kept] + ridge I) d = lost[row, kept]. One factorisation serves all the rows.
void correct_group(const Tensor& fitted, const Tensor& lost, const Mask& mask, int64_t group,
                   const Tensor& gram, double ridge) {
  const int64_t columns = mask.columns;
  std::vector<int64_t> kept;
  for (int64_t column = 0; column < columns; ++column) {
    if (mask.keep[group * columns + column] != 0) kept.push_back(column);
  }
  const int64_t count = std::ssize(kept);
  if (count == 0 || count == columns) return;
  const int32_t* rows = mask.row_order.data() + group * mask.vector;

  Eigen::MatrixXd system(count, count);
  for (int64_t j = 0; j < count; ++j) {
    const float* products = gram.data() + kept[j] * columns;
    for (int64_t i = 0; i < count; ++i) system(i, j) = products[kept[i]];
    system(j, j) += ridge;
  }
  const Eigen::LLT<Eigen::Ref<Eigen::MatrixXd>> factors(system);
  if (factors.info() != Eigen::Success) fail_input("the refit is unstable; raise refit_damping");

  Eigen::MatrixXd corrections(count, mask.group_size(group));
  for (int64_t j = 0; j < corrections.cols(); ++j) {
    const float* row = lost.data() + rows[j] * columns;
    for (int64_t i = 0; i < count; ++i) corrections(i, j) = row[kept[i]];
  }
  factors.solveInPlace(corrections);
  for (int64_t j = 0; j < corrections.cols(); ++j) {
    float* row = fitted.data() + rows[j] * columns;
    for (int64_t i = 0; i < count; ++i) row[kept[i]] += static_cast<float>(corrections(i, j));
  }
}

}  // namespace

InputGram::InputGram(int64_t columns, std::optional<ConvGeometry> convolution)
    : matrix_(Tensor::zeros({columns, columns})), convolution_(convolution) {}

void InputGram::add(const Tensor& input) {
  const int64_t columns = matrix_.dim(0);
  const prune::Patches patches(input, convolution_);
  require(patches.width() == columns, "an input of shape {} does not fit a weight of {} columns",
          input.shape(), columns);
  const int64_t count = std::min(patches.count(), kMostRowsPerInput);
  std::vector<int64_t> positions(count);
  for (int64_t i = 0; i < count; ++i) {
    positions[i] = count == patches.count() ? i : random_.below(patches.count());
  }
  const Tensor sample = patches.at(positions);
  const MatrixView rows{sample.data(), columns};
  backend(Device::kCpu)
      .gemm({.m = columns,
             .n = columns,
             .k = count,
             .a = rows.transpose(),
             .b = rows,
             .c = {matrix_.data(), columns},
             .accumulate = true});
}

Tensor refit_weight(const Tensor& weight, const Mask& mask, const Tensor& gram, double damping) {
  const int64_t columns = mask.columns;
  require(as_matrix(weight).shape() == Shape{mask.rows, columns} &&
              gram.shape() == Shape{columns, columns},
          "a weight {} and inputs {} do not fit a {} x {} mask", weight.shape(), gram.shape(),
          mask.rows, columns);
  Tensor fitted = weight.clone();
  zero_pruned(fitted, mask.expand());
  double trace = 0;
  for (int64_t i = 0; i < columns; ++i) trace += gram.data()[i * columns + i];
  if (!std::isfinite(trace)) fail_input("cannot refit to inputs that hold NaN or infinity");
  if (trace == 0) return fitted;

  const Tensor removed = weight.clone();
  add_scaled(removed, fitted, -1);
  const Tensor lost = Tensor::empty({mask.rows, columns});
  backend(Device::kCpu)
      .gemm({.m = mask.rows,
             .n = columns,
             .k = columns,
             .a = {removed.data(), columns},
             .b = {gram.data(), columns},
             .c = {lost.data(), columns}});
  const double ridge = damping * trace / static_cast<double>(columns);
  prune::run_jobs(mask.groups(),
                  [&](int64_t group) { correct_group(fitted, lost, mask, group, gram, ridge); });
  return fitted;
}

}  // namespace shflbw
