#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>

#include <shflbw/layers/masking.h>
#include <shflbw/layers/packing.h>
#include <shflbw/layers/parameter.h>

namespace shflbw {

class Affine;

/// The matrix of a Linear or an LSTM, or the filters of a Conv2d. Its state says how it multiplies:
///
///   dense    by its values
///   masked   the same, with the pruned entries held at zero; see Masking
///   packed   by a kernel that has its own copy, for evaluation; see Packing
///
/// Three steps free the whole values, after which reading them throws: compact() leaves a masked
/// weight the kept ones, load_for_packing() those of a file, and keep_only_kernel() the kernel's.
class Weight final : public Parameter {
 public:
  enum class State : uint8_t { kDense, kMasked, kPacked };
  /// The stem, classifier and embedding weights are kOnRequest: dense unless a rule names them.
  enum class Pruning : uint8_t { kByDefault, kOnRequest };
  using Observer = std::function<void(const Tensor& input)>;
  /// Sees what a layer has computed before its activation, and returns what it goes on with.
  using Tap =
      std::function<Variable(const Affine& layer, const Tensor& input, const Variable& sum)>;

  /// `shape` is [M, K], or [M, C, R, S] with a geometry.
  Weight(Shape shape, Init init, Pruning pruning = Pruning::kByDefault,
         std::optional<ConvGeometry> convolution = std::nullopt);

  State state() const;
  bool pruned_by_default() const { return use_.pruning == Pruning::kByDefault; }
  const std::optional<ConvGeometry>& convolution() const { return use_.convolution; }

  /// Null for a dense weight.
  const Mask* mask() const { return masking_.mask(); }
  /// The mask as u8 [M, K] on the weight's device; undefined for a dense weight.
  const Tensor& keep() const { return masking_.keep(); }
  /// Zeroes the pruned entries. Like clear_mask, it unpacks the weight.
  void set_mask(Mask mask);
  /// Lets every entry learn again; those that were pruned start from zero.
  void clear_mask();
  /// A training loop calls the first before the optimizer's step and the second after it.
  void mask_gradient() const;
  void mask_value() const;

  /// Whether the weight is masked, on the CPU, and by a fixed rule faster to train compact.
  bool pays_to_compact() const;
  /// Moves the kept values into a sparse kernel, which runs all three products, and frees the rest.
  /// Until expand(), reading the value throws. Both replace the learned variable, and its gradient.
  void compact();
  void expand();
  bool is_compact() const { return masking_.is_compact(); }
  /// Null unless the weight is compact.
  std::shared_ptr<TrainingKernel> training_kernel() const {
    return is_compact() ? masking_.kernel() : nullptr;
  }
  const Variable& learned_variable() const override {
    return is_compact() ? masking_.kept() : variable();
  }

  /// Each Affine counts itself. A weight that several share is packed without their biases.
  void count_product() { ++use_.products; }
  bool has_several_products() const { return use_.products > 1; }

  /// The rows are this many equal runs, each of which feeds another gate of an LSTM.
  void set_gates(int gates) { use_.gates = gates; }
  int gates() const { return use_.gates; }

  /// The layers that read this one's output, as far as the model has said.
  struct Readers {
    /// Their input is that output, or its max-pool. In int8 they are handed bytes.
    std::vector<Weight*> direct;
    /// Its channels reach them through sums or an average.
    std::vector<Weight*> later;
  };
  Readers& readers() { return use_.readers; }

  /// How kernels packed from now on keep the values: kF32, or else kF16 or, on the CPU, kI8 if all
  /// of them fit that type.
  void set_storage(DType storage) { packing_.storage = storage; }
  /// Of a convolution's sums before the activation, as calibration found them. With it, an int8
  /// kernel hands bytes to the next one.
  void set_range(std::optional<ValueRange> range) { packing_.range = range; }
  const std::optional<ValueRange>& range() const { return packing_.range; }
  void set_tuning(std::optional<Int8Tuning> tuning) { packing_.tuning = std::move(tuning); }
  const std::optional<Int8Tuning>& tuning() const { return packing_.tuning; }
  /// The bytes that a file held, or null. An int8 kernel takes them if the values have not changed.
  void set_rounded(std::shared_ptr<const cpu::RoundedWeight> bytes) {
    packing_.rounded = std::move(bytes);
  }
  const std::shared_ptr<const cpu::RoundedWeight>& rounded() const { return packing_.rounded; }
  /// Builds the kernel from the current values, each row times `row_scale` if that is defined.
  void pack(Kernels kernels, const Tensor& bias, const Tensor& row_scale = {});
  void unpack() { packing_.kernel.reset(); }
  /// Whether the kernel adds this very tensor. For callers of pack(); layers go by state().
  bool is_packed_with(const Tensor& bias) const {
    return packing_.kernel && packing_.packed_bias == bias.raw();
  }
  /// The packed kernel's description; empty if there is none.
  std::string kernel_description() const;
  /// The packed kernel's input_layout; the plain layout if there is none.
  Layout input_layout() const {
    return packing_.kernel ? packing_.kernel->input_layout() : Layout{};
  }

  /// An embedding reads rows of the values, so they must stay beside any kernel.
  void mark_as_table() { use_.is_table = true; }
  /// Takes values and mask from `matrix`, for a weight on the host that will only be packed. Unless
  /// it is a table, it is never expanded.
  void load_for_packing(std::shared_ptr<const SparseMatrix> matrix);
  /// Leaves the kernel with the only copy of the values. Nothing but apply_packed works after that.
  void keep_only_kernel();

  /// The product through the packed kernel.
  Tensor apply_packed(const Tensor& input, const Epilogue& epilogue) const;
  /// The product that gradients flow through. Only a linear weight takes a bias.
  Variable apply(const Variable& input, const Variable& bias = {}) const;

  /// Shows `observer` every input of apply(): [..., K], or images [N, H, W, C]. For calibration.
  void set_observer(Observer observer) { probes_.observer = std::move(observer); }
  /// Every Affine of this weight calls `tap` unless it is packed. For reconstruction.
  void set_tap(Tap tap) { probes_.tap = std::move(tap); }
  const Tap& tap() const { return probes_.tap; }
  /// While it is frozen, apply() spends no time on the weight's own gradient.
  void set_frozen(bool frozen) { probes_.is_frozen = frozen; }
  /// While `seconds` is not null, adds the wall time of each packed product to it.
  void set_timer(double* seconds) { probes_.timer = seconds; }

  void move_to(Device device) override;

 private:
  /// What the model does with it.
  struct Use {
    Pruning pruning;
    std::optional<ConvGeometry> convolution;
    int products = 0;
    int gates = 1;
    bool is_table = false;
    Readers readers = {};
  };

  /// What calibration, recovery and timing attach for a while.
  struct Probes {
    Observer observer;
    Tap tap;
    bool is_frozen = false;
    double* timer = nullptr;
  };

  Use use_;
  Masking masking_;
  Packing packing_;
  Probes probes_;
};

}  // namespace shflbw
