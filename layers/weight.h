#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include <shflbw/core/packed_kernel.h>
#include <shflbw/core/sparse/mask.h>
#include <shflbw/layers/parameter.h>

namespace shflbw {

class Affine;
struct SparseMatrix;
class TrainingKernel;

/// Which kernels evaluate masked weights. kAuto times both at each input size and takes the faster.
enum class Kernels : uint8_t { kSparse, kDense, kAuto };

/// The matrix of a Linear or an LSTM, or the filters of a Conv2d. It is dense, masked (training:
/// pruned entries are held at zero) or packed (evaluation: a kernel has its own copy). Between the
/// cuts of a run, a masked weight may be compact: only its kept values exist.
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
  bool pruned_by_default() const { return pruning_ == Pruning::kByDefault; }
  const std::optional<ConvGeometry>& convolution() const { return convolution_; }

  /// Null for a dense weight.
  const Mask* mask() const { return mask_ ? &*mask_ : nullptr; }
  /// The mask as u8 [M, K] on the weight's device; undefined for a dense weight.
  const Tensor& keep() const { return keep_; }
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
  bool is_compact() const { return kept_.defined(); }
  /// Null unless the weight is compact.
  std::shared_ptr<TrainingKernel> training_kernel() const {
    return is_compact() ? training_kernel_ : nullptr;
  }
  const Variable& learned_variable() const override { return is_compact() ? kept_ : variable(); }

  /// Each Affine counts itself. A weight that several share is packed without their biases.
  void count_product() { ++products_; }
  bool has_several_products() const { return products_ > 1; }

  /// The rows are this many equal runs, each of which feeds another gate of an LSTM.
  void set_gates(int gates) { gates_ = gates; }
  int gates() const { return gates_; }

  /// How kernels packed from now on keep the values: kF32, or else kF16 or, on the CPU, kI8 if all
  /// of them fit that type.
  void set_storage(DType storage) { storage_ = storage; }
  /// Of a convolution's sums before the activation, as calibration found them. With it, an int8
  /// kernel hands bytes to the next one.
  void set_range(std::optional<ValueRange> range) { range_ = range; }
  const std::optional<ValueRange>& range() const { return range_; }
  /// Builds the kernel from the current values, each row times `row_scale` if that is defined.
  void pack(Kernels kernels, const Tensor& bias, const Tensor& row_scale = {});
  void unpack() { kernel_.reset(); }
  /// Whether the kernel adds this very tensor. For callers of pack(); layers go by state().
  bool is_packed_with(const Tensor& bias) const { return kernel_ && packed_bias_ == bias.raw(); }
  /// The packed kernel's description; empty if there is none.
  std::string kernel_description() const;
  /// The packed kernel's input_layout; the plain layout if there is none.
  int input_layout() const { return kernel_ ? kernel_->input_layout() : Tensor::kPlainLayout; }

  /// An embedding reads rows of the values, so they must stay beside any kernel.
  void mark_as_table() { is_table_ = true; }
  /// Takes values and mask from `matrix`, for a weight on the host that will only be packed. Unless
  /// it is a table, it is never expanded.
  void load_for_packing(std::shared_ptr<const SparseMatrix> matrix);
  /// Leaves the kernel with the only copy of the values. Nothing but apply_packed works after that.
  void keep_only_kernel();

  /// The product through the packed kernel.
  Tensor apply_packed(const Tensor& input, const Epilogue& epilogue);
  /// The product that gradients flow through. Only a linear weight takes a bias.
  Variable apply(const Variable& input, const Variable& bias = {}) const;

  /// Shows `observer` every input of apply(): [..., K], or images [N, H, W, C]. For calibration.
  void set_observer(Observer observer) { observer_ = std::move(observer); }
  /// Every Affine of this weight calls `tap` unless it is packed. For reconstruction.
  void set_tap(Tap tap) { tap_ = std::move(tap); }
  const Tap& tap() const { return tap_; }
  /// While it is frozen, apply() spends no time on the weight's own gradient.
  void set_frozen(bool frozen) { is_frozen_ = frozen; }
  /// While `seconds` is not null, adds the wall time of each packed product to it.
  void set_timer(double* seconds) { timer_ = seconds; }

  void move_to(Device device) override;

 private:
  PackSpec spec_for(std::span<const float> values, const Tensor& bias) const;

  Pruning pruning_;
  std::optional<ConvGeometry> convolution_;
  std::optional<Mask> mask_;
  Tensor keep_;
  /// It lasts as long as the mask, so that only a cut rebuilds its structure.
  std::shared_ptr<TrainingKernel> training_kernel_;
  /// The leaf of that kernel's values, while the weight is compact.
  Variable kept_;
  int products_ = 0;
  int gates_ = 1;
  DType storage_ = DType::kF32;
  std::optional<ValueRange> range_;
  bool is_table_ = false;
  bool is_frozen_ = false;
  /// In place of the values, after load_for_packing.
  std::shared_ptr<const SparseMatrix> unexpanded_;
  std::unique_ptr<PackedKernel> kernel_;
  const void* packed_bias_ = nullptr;
  Observer observer_;
  Tap tap_;
  double* timer_ = nullptr;
};

}  // namespace shflbw
