#include <shflbw/core/ops/pull.h>
#include <shflbw/core/ops/reductions.h>

namespace shflbw {
namespace {

struct RowSquares {
  const float* grad;
  int64_t width;
  float* squares;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t row, Lanes lanes) const {
    const float* own = grad + row * width;
    const float sum = lanes.sum(width, [&](int64_t c) { return own[c] * own[c]; });
    lanes.once([&] { squares[row] = sum; });
  }
};

struct SharesOfExample {
  const float* squares;
  int64_t positions;
  float* shares;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t example, Lanes lanes) const {
    const int64_t first = example * positions;
    const float sum = lanes.sum(positions, [&](int64_t i) { return squares[first + i]; });
    lanes.each(positions,
               [&](int64_t i) { shares[first + i] = sum > 0 ? squares[first + i] / sum : 0; });
  }
};

struct WeightedMiss {
  const float* x;
  const float* target;
  const float* shares;
  int64_t width;
  float* pull;
  SHFLBW_HOST_DEVICE void operator()(int64_t row, int64_t c) const {
    const int64_t i = row * width + c;
    pull[i] = shares[row] * (x[i] - target[i]);
  }
};

struct SquareOf {
  const float* values;
  SHFLBW_HOST_DEVICE float operator()(int64_t i) const { return values[i] * values[i]; }
};

struct PullFactor {
  const float* grad_square;
  const float* pull_square;
  float strength;
  float* factor;
  SHFLBW_HOST_DEVICE void operator()(int64_t /*only*/) const {
    *factor = *pull_square > 0 ? strength * sqrtf(*grad_square) / sqrtf(*pull_square) : 0;
  }
};

struct AddPull {
  const float* grad;
  const float* factor;
  float* pull;
  SHFLBW_HOST_DEVICE void operator()(int64_t i) const { pull[i] = grad[i] + *factor * pull[i]; }
};

Tensor gradient_with_pull(const Tensor& grad, const Tensor& x, const Tensor& target,
                          float strength) {
  const Device device = grad.device();
  const int64_t rows = grad.rows();
  const int64_t width = grad.dim(-1);
  const int64_t positions = rows / grad.dim(0);
  const Tensor squares = Tensor::empty({rows}, device);
  for_each_row(device, rows, width, RowSquares{grad.data(), width, squares.data()});
  const Tensor shares = Tensor::empty_like(squares);
  for_each_row(device, grad.dim(0), positions,
               SharesOfExample{squares.data(), positions, shares.data()});
  Tensor pull = Tensor::empty_like(grad);
  for_each_cell(device, rows, width,
                WeightedMiss{x.data(), target.data(), shares.data(), width, pull.data()});

  const Tensor grad_square = sum_all(device, rows, ReadValue{squares.data(), 0});
  const Tensor pull_square = sum_all(device, pull.size(), SquareOf{pull.data()});
  const Tensor factor = Tensor::empty({}, device);
  for_each_index(device, 1,
                 PullFactor{grad_square.data(), pull_square.data(), strength, factor.data()});
  for_each_index(device, pull.size(), AddPull{grad.data(), factor.data(), pull.data()});
  return pull;
}

}  // namespace

Variable pulled_towards(const Variable& x, const Tensor& target, float strength) {
  const Tensor value = x.value().plain();
  require(value.rank() > 1 && value.size() > 0 && value.shape() == target.shape(),
          "pulled_towards: target {} does not fit {}", target.shape(), value.shape());
  return Variable::record(value, {&x},
                          [=, target = target.plain()](const Tensor& grad, InputGradients& inputs) {
                            inputs.add(0, gradient_with_pull(grad, value, target, strength));
                          });
}

}  // namespace shflbw
