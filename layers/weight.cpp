#include <algorithm>

#include <shflbw/core/backend.h>
#include <shflbw/core/check.h>
#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/ops/convolution.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/core/ops/linear.h>
#include <shflbw/core/sparse/sparse_matrix.h>
#include <shflbw/core/stopwatch.h>
#include <shflbw/layers/weight.h>

namespace shflbw {

Weight::Weight(Shape shape, Init init, Pruning pruning, std::optional<ConvGeometry> convolution)
    : Parameter(std::move(shape), init), use_{pruning, convolution} {}

Weight::State Weight::state() const {
  if (packing_.kernel) return State::kPacked;
  return mask() != nullptr ? State::kMasked : State::kDense;
}

void Weight::set_mask(Mask mask) {
  require(as_matrix(value()).shape() == Shape{mask.rows, mask.columns},
          "a {} x {} mask does not fit a weight of shape {}", mask.rows, mask.columns,
          value().shape());
  clear_mask();
  masking_.set(std::move(mask), value().device());
  mask_value();
}

void Weight::clear_mask() {
  require(!is_compact(), "expand a compact weight before changing its mask");
  unpack();
  masking_ = {};
}

void Weight::mask_gradient() const {
  if (mask() != nullptr && variable().grad().defined()) zero_pruned(variable().grad(), keep());
}

void Weight::mask_value() const {
  if (mask() != nullptr && !is_compact()) zero_pruned(value(), keep());
}

bool Weight::pays_to_compact() const {
  return mask() != nullptr && !use_.is_table && value().device() == Device::kCpu &&
         cpu::pays_to_train_sparse(*mask());
}

void Weight::compact() {
  require(mask() != nullptr && !use_.is_table && value().device() == Device::kCpu,
          "only a masked weight on the CPU, which no embedding reads, can be compact");
  if (is_compact()) return;
  unpack();
  masking_.compact(value(), convolution());
  drop_values();
}

void Weight::expand() {
  if (is_compact()) restore_values(masking_.expand());
}

void Weight::pack(Kernels kernels, const Tensor& bias, const Tensor& row_scale) {
  const std::vector<Weight*>& readers = use_.readers.direct;
  const bool all_round = std::ranges::all_of(
      readers, [](const Weight* reader) { return reader->packing_.wants_int8(); });
  packing_.pack(kernels, {value(), mask(), convolution(), bias, row_scale,
                          readers.empty() ? std::nullopt : std::optional(all_round)});
}

void Weight::load_for_packing(std::shared_ptr<const SparseMatrix> matrix) {
  if (use_.is_table) {
    value().copy_from(matrix->to_dense().reshape(value().shape()));
    return set_mask(matrix->mask());
  }
  clear_mask();
  drop_values();
  masking_.set(matrix->mask(), std::nullopt);
  packing_.unexpanded = std::move(matrix);
}

void Weight::keep_only_kernel() {
  masking_.drop_keep();
  packing_.unexpanded.reset();
  packing_.rounded.reset();
  if (packing_.kernel && !use_.is_table) drop_values();
}

std::string Weight::kernel_description() const {
  return packing_.kernel ? packing_.kernel->description() : std::string();
}

Tensor Weight::apply_packed(const Tensor& input, const Epilogue& epilogue) const {
  require(packing_.kernel != nullptr, "this weight is not packed");
  if (probes_.timer == nullptr) return packing_.kernel->apply(input, epilogue);
  Backend& device = backend(input.device());
  device.synchronize();
  const Stopwatch watch;
  Tensor output = packing_.kernel->apply(input, epilogue);
  device.synchronize();
  *probes_.timer += watch.seconds();
  return output;
}

Variable Weight::apply(const Variable& input, const Variable& bias) const {
  if (probes_.observer) probes_.observer(input.value().plain());
  const std::optional<ConvGeometry>& window = convolution();
  require(!window || !bias.defined(), "a convolution takes no bias");
  if (is_compact()) return masking_.multiply(input, bias, window);
  const Variable own = probes_.is_frozen ? Variable(value()) : variable();
  return window ? conv2d(input, own, *window) : linear(input, own, bias);
}

void Weight::move_to(Device device) {
  unpack();
  Parameter::move_to(device);
  masking_.move_to(device);
}

}  // namespace shflbw
