#pragma once

// The CPU kernels' interface: pack a weight once, and multiply by it from any number of threads.

#include <memory>
#include <string>

#include <shflbw/kernels/activation.h>
#include <shflbw/kernels/cpu/activations.h>
#include <shflbw/kernels/product_shape.h>
#include <shflbw/kernels/sparse_pattern.h>

namespace shflbw::cpu {

/// output = norm(activation(input * W^T + bias + residual)). Each has any layout, except that the
/// output is in bytes only where PackedWeight::own_layout says so. It overlaps neither of the
/// others.
struct Product {
  Activations input;
  Activations output;
  Activation activation = Activation::kNone;
  /// Of the output's shape, or undefined.
  Activations residual = {};
  std::optional<Normalization> norm = {};
};

/// An M x K weight in the order that its kernels read it, for the instruction set that was active
/// when it was packed. It never changes, and keeps no reference to what it was packed from.
class PackedWeight {
 public:
  virtual ~PackedWeight() = default;
  PackedWeight(const PackedWeight&) = delete;
  PackedWeight& operator=(const PackedWeight&) = delete;

  const ProductShape& shape() const { return shape_; }
  /// Such as "avx2" or "avx512-vnni int8".
  virtual std::string description() const = 0;

  /// The layout of the output that costs least, if another product reads it.
  virtual Layout own_layout(const Activations& input, Activation activation) const = 0;

  /// Maps [..., K] to [..., M], or images [N, H, W, C] to [N, H', W', M]. The result does not
  /// depend on the other tokens or the number of threads. Throws std::invalid_argument if shapes do
  /// not fit.
  void multiply(const Product& product, const Context& context) const;

 protected:
  explicit PackedWeight(const ProductShape& shape) : shape_(shape) {}

 private:
  /// With at least one token, and an output that is plain or in panels.
  virtual void multiply_checked(const Product& product, const Context& context) const = 0;
  /// Its f32 panels.
  virtual Layout panels() const = 0;

  ProductShape shape_;
};

/// What every kind of weight is packed with.
struct PackOptions {
  /// [M], or empty.
  std::span<const float> bias = {};
  /// Absent for a linear layer.
  std::optional<ConvGeometry> convolution = {};
  Allocator allocator = allocate_aligned;
};

/// `storage` is kF32, or kF16 to halve the bytes read. Sums are f32.
std::unique_ptr<PackedWeight> pack_floats(const SparsePattern& pattern,
                                          std::span<const float> values, DType storage,
                                          const PackOptions& options);

/// Values as round_weight makes them and files store them. An entry of the weight is its byte,
/// times its row's scale, divided by its channel's balance.
struct ByteValues {
  /// [vectors][V], or with `is_by_row` and a single group [M][K].
  std::span<const int8_t> bytes;
  /// [G * V]
  std::span<const float> scales;
  /// [channels], or empty for ones. The input is divided by it before it is rounded.
  std::span<const float> balance = {};
  bool is_by_row = false;
};

/// For a layer whose output only int8 products read, and which may therefore be bytes.
struct ByteOutput {
  /// [M], or empty: the balance of those products.
  std::span<const float> balance = {};
  /// A convolution needs the range of its sums, and its balanced sums are clipped to that. Each
  /// token of a linear layer is rounded by its own range.
  std::optional<ValueRange> range = {};
};

/// The inputs are rounded to bytes too, and the sums are integers.
std::unique_ptr<PackedWeight> pack_bytes(const SparsePattern& pattern, const ByteValues& values,
                                         const PackOptions& options,
                                         const std::optional<ByteOutput>& output = {});

/// From images in bytes to the same layout. The window's padding is less than its size.
void max_pool_bytes(const Activations& images, const ConvGeometry& window,
                    const Activations& output, const Context& context);

}  // namespace shflbw::cpu
