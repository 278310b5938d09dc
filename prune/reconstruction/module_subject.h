#pragma once

#include <map>
#include <set>

#include <shflbw/layers/affine.h>
#include <shflbw/layers/chain.h>
#include <shflbw/prune/calibration.h>
#include <shflbw/prune/reconstruction/layerwise.h>
#include <shflbw/prune/target.h>

namespace shflbw::prune {

/// A model of our own engine, as a cut sees it. While this lives the model is in evaluation mode,
/// and the layers that no pass is watching are packed.
class ModuleSubject final : public Subject {
 public:
  using Impose = std::function<void(Target& layer, Mask mask)>;

  /// Surveys how the model uses `targets`, which are to get `specs`.
  ModuleSubject(const CutContext& context, const PruneConfig& config, const Targets& targets,
                const std::vector<MaskSpec>& specs, Impose impose);

  /// With no layer allocated.
  const CutRequest& request() const { return request_; }
  /// Null for a layer that is only watched.
  Target* target(size_t layer) const { return parts_[layer].target; }
  bool runs(size_t layer) const { return parts_[layer].affine.has_value(); }

  void run(const Pass& pass) override;
  void rewind() override;
  LayerValues read(size_t layer) override;
  void write(size_t layer, const LayerUpdate& update) override;

 private:
  struct Part {
    Weight* weight = nullptr;
    Target* target = nullptr;
    std::optional<Affine> affine;
  };

  void survey(const Targets& targets, const std::vector<MaskSpec>& specs);
  void run_with_gradients(const Pass& pass);
  /// Packs all layers but `watched`, whose taps a kernel would pass by.
  void pack_all_but(const std::vector<size_t>& watched);

  const CutContext& context_;
  Impose impose_;
  CalibrationScope scope_;
  CutRequest request_;
  std::vector<Part> parts_;
  /// Nothing while the whole model is unpacked.
  std::optional<std::set<size_t>> unpacked_;
  /// By batch.
  std::map<int64_t, ChainCache> caches_;
  int64_t cached_bytes_ = 0;
};

}  // namespace shflbw::prune
