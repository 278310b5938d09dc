#pragma once

// What a cut needs from the framework that runs the model: our own engine, or PyTorch.

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include <shflbw/core/conv_geometry.h>
#include <shflbw/prune/reconstruction/folding.h>

namespace shflbw::prune {

/// An M x K weight, and how a few batches were seen to use it.
struct SubjectLayer {
  /// A kWatched layer is not cut, but it may be the partner of another.
  enum class Role : uint8_t { kFitted, kByMagnitude, kWatched };

  std::string name;
  int64_t rows = 0;
  int64_t columns = 0;
  MaskSpec spec;
  Role role = Role::kFitted;
  /// Whether the compute allocation decides its sparsity. That of `spec` is then the mean.
  bool is_allocated = false;

  bool is_convolution = false;
  /// The most tokens or pixels that a batch applied it to.
  int64_t positions_a_batch = 0;
  /// When it is dense and the model runs as it will be deployed, in any common unit.
  double multiply_adds = 0;
  bool runs_once = true;
  /// Whether cutting the layer before it changes nothing for it, as with queries and keys.
  bool joins_previous = false;
  /// For a product without gradients of its own, the layer to whose sums it is added.
  std::optional<size_t> partner;
};

/// One use of a layer. The tensors may be on any device, and last only while it is visited.
struct LayerCall {
  size_t layer = 0;
  /// How often the layer has run before in this pass.
  int64_t number = 0;
  /// [..., K], or images [N, H, W, C]. It may be undefined unless the pass needs inputs.
  Tensor input;
  std::optional<ConvGeometry> convolution;
  /// [examples, ..., M]: the sums before the activation, with any batch norm and residual. Under
  /// Pass::Kind::kGradients, the gradient of those sums.
  Tensor outputs;
  /// Host i64: the rows of `outputs` that are not padding. Undefined if that is not known.
  Tensor real_positions;
};

/// A run of the model, in evaluation mode, on one calibration batch.
struct Pass {
  enum class Kind : uint8_t {
    kWhole,
    /// It may start from the inputs of a block that an earlier such pass kept. Until the next
    /// rewind(), no layer that runs before the first of `layers` is watched or changed.
    kOnward,
    /// A backward pass follows, from a probe_gradient at the model's outputs.
    kGradients,
  };

  int64_t batch = 0;
  Kind kind = Kind::kWhole;
  std::vector<size_t> layers;
  bool needs_inputs = true;
  /// Sees the calls of `layers`. It returns false if the rest of the pass is of no use.
  std::function<bool(const LayerCall& call)> visit;
};

/// A model that is being cut. Layers are numbered as in the CutRequest.
class Subject {
 public:
  Subject() = default;
  virtual ~Subject() = default;
  Subject(const Subject&) = delete;
  Subject& operator=(const Subject&) = delete;

  virtual void run(const Pass& pass) = 0;
  /// Forgets the inputs that passes have kept.
  virtual void rewind() = 0;
  virtual LayerValues read(size_t layer) = 0;
  virtual void write(size_t layer, const LayerUpdate& update) = 0;
};

}  // namespace shflbw::prune
