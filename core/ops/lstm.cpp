#include <vector>

#include <shflbw/core/backend.h>
#include <shflbw/core/loops.h>
#include <shflbw/core/ops/lstm.h>

namespace shflbw {
namespace {

// Where one time step lies in a [B, T, ...] tensor.
struct StepIndex {
  int64_t time;
  int64_t steps;
  int64_t width;
  SHFLBW_HOST_DEVICE int64_t token(int64_t row) const { return row * steps + time; }
};

struct LstmCell {
  StepIndex at;
  const float* input_gates;
  const int32_t* lengths;
  const float* previous_cell;
  float* gates;  // [B, 4H]: the recurrent product, replaced by the activated gates
  float* cell;
  float* hidden;
  float* outputs;

  template <class Lanes>
  SHFLBW_HOST_DEVICE void operator()(int64_t row, Lanes lanes) const {
    const int64_t h = at.width;
    const float* projected = input_gates + at.token(row) * 4 * h;
    float* gate = gates + row * 4 * h;
    // Closing every gate on padding zeroes the state, and the gradients too.
    const float open = lengths == nullptr || at.time < lengths[row] ? 1 : 0;
    lanes.each(h, [&](int64_t c) {
      const float input = open * math::sigmoid(gate[c] + projected[c]);
      const float forget = open * math::sigmoid(gate[h + c] + projected[h + c]);
      const float candidate = math::tanh(gate[2 * h + c] + projected[2 * h + c]);
      const float output = open * math::sigmoid(gate[3 * h + c] + projected[3 * h + c]);
      const float state = forget * previous_cell[row * h + c] + input * candidate;
      const float emitted = output * math::tanh(state);
      gate[c] = input;
      gate[h + c] = forget;
      gate[2 * h + c] = candidate;
      gate[3 * h + c] = output;
      cell[row * h + c] = state;
      hidden[row * h + c] = emitted;
      outputs[at.token(row) * h + c] = emitted;
    });
  }
};

struct LstmCellBackward {
  StepIndex at;
  const float* gates;
  const float* previous_cell;
  const float* cell;
  const float* previous_hidden;
  const float* outputs_grad;
  const float* hidden_grad;  // [B, H], from the following step
  float* cell_grad;          // [B, H], from the following step, replaced by this step's
  float* gates_grad;         // [B, T, 4H]
  float* recurrent_inputs;   // [B, T, H]

  SHFLBW_HOST_DEVICE void operator()(int64_t row, int64_t c) const {
    const int64_t h = at.width;
    const int64_t unit = row * h + c;
    const float* gate = gates + row * 4 * h + c;
    const float input = gate[0];
    const float forget = gate[h];
    const float candidate = gate[2 * h];
    const float output = gate[3 * h];
    const float squashed = math::tanh(cell[unit]);
    const float emitted_grad = outputs_grad[at.token(row) * h + c] + hidden_grad[unit];
    const float state_grad = cell_grad[unit] + emitted_grad * output * (1 - squashed * squashed);
    float* out = gates_grad + at.token(row) * 4 * h + c;
    out[0] = state_grad * candidate * input * (1 - input);
    out[h] = state_grad * previous_cell[unit] * forget * (1 - forget);
    out[2 * h] = state_grad * input * (1 - candidate * candidate);
    out[3 * h] = emitted_grad * squashed * output * (1 - output);
    cell_grad[unit] = state_grad * forget;
    recurrent_inputs[at.token(row) * h + c] = previous_hidden[unit];
  }
};

struct LstmStep {
  int64_t time;
  Tensor gates;
  LstmState previous;
  Tensor cell;
};

struct LstmHistory {
  std::vector<LstmStep> steps;
  Tensor weight;
  std::shared_ptr<TrainingKernel> kernel;

  /// From one step's `gates_grad`, [B, 4H], to `hidden_grad`.
  void pass_back(MatrixView gates_grad, const Tensor& hidden_grad) const {
    if (kernel) return kernel->backward({{}, gates_grad.data, gates_grad.leading, {hidden_grad}});
    const int64_t h = hidden_grad.dim(1);
    backend(weight.device())
        .gemm({hidden_grad.dim(0),
               h,
               4 * h,
               gates_grad,
               {weight.data(), h},
               {hidden_grad.data(), h}});
  }

  /// Over all steps at once.
  void add_weight_gradient(const Tensor& hidden, const Tensor& gates_grad,
                           const InputGradients::Buffer& weight_grad) const {
    const int64_t h = hidden.dim(-1);
    if (kernel) return kernel->backward({hidden, gates_grad.data(), 4 * h, {}, weight_grad});
    backend(weight.device())
        .gemm({4 * h,
               h,
               hidden.rows(),
               {gates_grad.data(), 4 * h, true},
               {hidden.data(), h},
               {weight_grad.tensor.data(), h},
               1,
               weight_grad.accumulate});
  }

  void operator()(const Tensor& grad, InputGradients& inputs) const {
    const Device device = grad.device();
    const int64_t batch = grad.dim(0);
    const int64_t length = grad.dim(1);
    const int64_t h = grad.dim(2);
    Tensor gates_grad = Tensor::empty({batch, length, 4 * h}, device);
    const Tensor recurrent_inputs = Tensor::empty_like(grad);
    const Tensor hidden_grad = Tensor::zeros({batch, h}, device);
    const Tensor cell_grad = Tensor::zeros({batch, h}, device);
    for (int64_t index = length - 1; index >= 0; --index) {
      const LstmStep& step = steps[index];
      for_each_cell(device, batch, h,
                    LstmCellBackward{{step.time, length, h},
                                     step.gates.data(),
                                     step.previous.cell.data(),
                                     step.cell.data(),
                                     step.previous.hidden.data(),
                                     grad.data(),
                                     hidden_grad.data(),
                                     cell_grad.data(),
                                     gates_grad.data(),
                                     recurrent_inputs.data()});
      if (index > 0)
        pass_back({gates_grad.data() + step.time * 4 * h, length * 4 * h}, hidden_grad);
    }
    if (inputs.wanted(1)) add_weight_gradient(recurrent_inputs, gates_grad, inputs.buffer(1));
    inputs.add(0, std::move(gates_grad));
  }
};

}  // namespace

Variable lstm(const Variable& input_gates, const Variable& recurrent_weight,
              const RecurrentProduct& product, const LstmOptions& options) {
  const Tensor projected = input_gates.value().plain();
  const int64_t h = projected.dim(-1) / 4;
  require(projected.rank() == 3 && projected.dim(2) == 4 * h &&
              (options.kernel || recurrent_weight.shape() == Shape{4 * h, h}),
          "lstm: gates {} do not fit the recurrent weight {}", projected.shape(),
          recurrent_weight.shape());
  const Device device = projected.device();
  const int64_t batch = projected.dim(0);
  const int64_t length = projected.dim(1);
  require(!options.lengths.defined() || options.lengths.size() == batch,
          "lstm: lengths {} do not fit gates {}", options.lengths.shape(), projected.shape());
  const bool resumes = options.state != nullptr && options.state->hidden.defined();
  const bool records = input_gates.wants_grad() || recurrent_weight.wants_grad();
  require(!resumes || (!records && options.state->hidden.shape() == Shape{batch, h}),
          "lstm: a carried state needs a NoGrad and {} rows", batch);

  const Tensor zeros = resumes ? Tensor() : Tensor::zeros({batch, h}, device);
  LstmState state = resumes ? *options.state : LstmState{zeros, zeros};
  const Tensor outputs = Tensor::empty({batch, length, h}, device);
  LstmHistory history{{}, recurrent_weight.value(), options.kernel};
  for (int64_t index = 0; index < length; ++index) {
    const int64_t time = options.reverse ? length - 1 - index : index;
    const Tensor gates =
        index == 0 && !resumes ? Tensor::zeros({batch, 4 * h}, device) : product(state.hidden);
    LstmState next{Tensor::empty({batch, h}, device), Tensor::empty({batch, h}, device)};
    for_each_row(device, batch, 16 * h,
                 LstmCell{{time, length, h},
                          projected.data(),
                          options.lengths.data<int32_t>(),
                          state.cell.data(),
                          gates.data(),
                          next.cell.data(),
                          next.hidden.data(),
                          outputs.data()});
    if (records) history.steps.push_back({time, gates, state, next.cell});
    state = std::move(next);
  }
  if (options.state != nullptr) *options.state = state;
  return Variable::record(outputs, {&input_gates, &recurrent_weight}, std::move(history));
}

}  // namespace shflbw
