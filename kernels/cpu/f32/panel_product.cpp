// The f32 product for many tokens. README.md in this folder draws its words:
//
//   panel    some SIMD vectors of tokens, stored channel after channel
//   batch    the panels that share one pass over the weights
//   block    the columns of the weight whose inputs are staged at once
//   slot     a column's row in a staged panel
//   strip    rows of one group, at most two SIMD vectors high
//   slice    what one strip keeps in one block
//   plane    the array of values for the upper, or the lower, vector of rows of every strip
//   remnant  a last panel of so few tokens that it is multiplied along the rows instead

#include <shflbw/kernels/cpu/f32/products.h>
#include <shflbw/kernels/cpu/f32/share_panels.h>

namespace shflbw::cpu {
namespace {

constexpr int64_t kFloatBytes = sizeof(float);
/// Weights above this size do not stay in L2 from one panel to the next.
constexpr int64_t kResidentWeightBytes = 256 << 10;
/// Panels that share a pass over such weights must stay in L2 themselves. They take up one full
/// block, or kBatchBytes where each pass would read the weights from DRAM.
constexpr int64_t kCachedWeightBytes = 12 << 20;
constexpr int64_t kBatchBytes = 200 << 10;
constexpr int64_t kBatchTokens = 144;
/// With the narrowest panels, of four lanes.
constexpr int64_t kMostBatchPanels = kBatchTokens / (int64_t{4} * kPanelVectors);
constexpr int64_t kWeightLeadBytes = 8 << 10;
/// The prefetch of the weights is aimed anew this often, or its rounded steps would fall behind.
constexpr size_t kSlicesPerAim = 32;
/// Of a larger batch of results, some has left L2 by the time it is written.
constexpr int64_t kWarmResultBytes = 64 << 10;

bool is_small(const Activations& values) {
  return values.size() * kFloatBytes <= kMostPrefetchedBytes;
}

/// For each panel of tokens: stage the input, multiply it by every strip, and write the result.
class PanelProduct {
 public:
  PanelProduct(const FloatProduct& product, const WindowPlan* window, const Division& division)
      : context_(product.context),
        simd_(product.simd),
        weight_(product.weight),
        window_(window),
        division_(division),
        rows_(weight_.shape().rows),
        grid_(product.output.tokens(), simd_),
        lays_own_panels_(product.is_plain() && !division.splits_strips),
        streams_weights_(largest_share_of_weights() > kResidentWeightBytes),
        reads_in_place_(!product.input.layout.is_plain() && window == nullptr),
        input_(product.input),
        residual_(product.residual),
        destination_(product.output),
        staged_size_(reads_in_place_ ? 0 : weight_.blocks()[0].slots() * grid_.width) {
    if (weight_.storage() != DType::kF32)
      widened_size_ = 2 * weight_.planes() * widened_plane_size();
    prepare_output(product.activation);
  }

  void run() const {
    const auto threads = static_cast<int>(division_.shares.size());
    const int64_t batch_panels = panels_per_batch();
    const std::vector<float*>& scratch = context_.workspace.scratch(
        threads, widened_size_ + batch_panels * (staged_size_ + result_size_));
    context_.run_parts(threads, [&](int thread) {
      const Share& share = division_.shares[thread];
      const SharePanels own(share.tokens, simd_, lays_own_panels_);
      const Span panels = own.all();
      const int64_t batches = ceil_div(panels.size(), batch_panels);
      for (int64_t batch = 0; batch < batches; ++batch) {
        const Span next = batch + 1 < batches ? panels.part(batch + 1, batches) : Span{};
        multiply(
            {own, panels.part(batch, batches), next, share.strips, scratch[thread], batch == 0});
      }
    });
    if (output_.memory) panels_to_plain(output_, destination_, plain_epilogue_, context_);
  }

 private:
  /// The panels that share one pass over the weights.
  struct Batch {
    const SharePanels& own;
    Span panels;
    Span next_panels;
    Span strips;
    float* scratch;
    bool is_first;
  };

  /// In bytes.
  int64_t largest_share_of_weights() const {
    int64_t columns = 0;
    for (const Share& share : division_.shares) {
      columns = std::max(columns, columns_in({0, std::ssize(weight_.blocks())}, share.strips));
    }
    return columns * weight_.bytes_per_column();
  }

  int64_t columns_in(Span blocks, Span strips) const {
    int64_t columns = 0;
    for (int64_t block = blocks.begin; block < blocks.end; ++block)
      columns += weight_.columns_in(block, strips);
    return columns;
  }

  void prepare_output(Activation activation) {
    const bool is_plain = destination_.layout.is_plain();
    // The epilogue is applied in the layout of the residual.
    (is_plain && residual_.layout.is_plain() ? plain_epilogue_ : panel_epilogue_) = {
        residual_.floats(), activation};
    // A thread with all strips transposes each panel while it is in cache. Threads that divide
    // the strips must wait for each other first.
    output_ = is_plain && division_.splits_strips
                  ? make_activations(destination_.shape, simd_.layout(), context_)
                  : HeldActivations{destination_};
    result_size_ = output_.layout.is_plain() ? rows_ * grid_.width : 0;
  }

  int64_t panels_per_batch() const {
    if (!streams_weights_) return 1;
    const int64_t row_bytes = grid_.width * kFloatBytes;
    const bool is_cached = weight_.columns() * weight_.bytes_per_column() <= kCachedWeightBytes;
    const int64_t rows = is_cached ? kBlockColumns : kBatchBytes / row_bytes;
    return std::clamp<int64_t>(rows / weight_.blocks()[0].slots(), 1, kBatchTokens / grid_.width);
  }

  static float* place_in(const Activations& tensor, const Batch& batch, int64_t panel) {
    return tensor.defined() ? tensor.floats() + batch.own.offset_in(tensor, panel) : nullptr;
  }
  EpilogueView epilogue_at(EpilogueView whole, const Batch& batch, int64_t panel) const {
    return whole.residual == nullptr ? whole : whole.at(batch.own.offset_in(residual_, panel));
  }
  float* scratch_at(const Batch& batch, int64_t panel) const {
    return batch.scratch + widened_size_ +
           (panel - batch.panels.begin) * (staged_size_ + result_size_);
  }
  const float* staged_at(const Batch& batch, int64_t panel, const ColumnBlock& block) const {
    return reads_in_place_ ? place_in(input_, batch, panel) + block.first_slot * grid_.width
                           : scratch_at(batch, panel);
  }
  float* result_at(const Batch& batch, int64_t panel) const {
    return result_size_ > 0 ? scratch_at(batch, panel) + staged_size_
                            : place_in(output_, batch, panel);
  }

  void multiply(const Batch& batch) const {
    Lookaheads ahead{Lookahead(this), input_ahead(batch)};
    for (int64_t block = 0; block < std::ssize(weight_.blocks()); ++block) {
      if (!reads_in_place_) stage(batch, weight_.blocks()[block]);
      ahead.weights = weights_ahead(batch, block);
      multiply_block(batch, block, ahead);
    }
    if (result_size_ == 0) return;
    for (int64_t panel = batch.panels.begin; panel < batch.panels.end; ++panel) {
      simd_.from_panel(result_at(batch, panel), batch.own.tokens_in(panel), rows_,
                       place_in(output_, batch, panel), rows_,
                       epilogue_at(plain_epilogue_, batch, panel));
    }
  }

  void stage(const Batch& batch, const ColumnBlock& block) const {
    for (int64_t panel = batch.panels.begin; panel < batch.panels.end; ++panel) {
      float* staged = scratch_at(batch, panel);
      if (window_ != nullptr) {
        const Span vectors = batch.own.vector_span(panel);
        PanelPicks picks = window_->picks_of(panel, input_.shape[0]);
        picks.stitches += vectors.begin;
        simd_.stitch({input_.floats(), picks, static_cast<int>(vectors.size()), block.tap_starts,
                      block.channel_offsets.data(), staged});
      } else {
        simd_.to_panel(place_in(input_, batch, panel) + block.first_slot, input_.channels(),
                       batch.own.tokens_in(panel), block.slots(), staged);
      }
    }
  }

  /// How many of a batch's panels the panel tile takes: all but a remnant.
  int64_t tiled_panels(const Batch& batch) const {
    const bool ends_in_remnant =
        weight_.strip_rows() == 2 * grid_.lanes &&
        batch.own.tokens_in(batch.panels.end - 1) <= std::min(kMostRemnantTokens, grid_.lanes);
    return batch.panels.size() - (ends_in_remnant ? 1 : 0);
  }

  int64_t widened_plane_size() const {
    return round_up(weight_.blocks()[0].slots() * weight_.plane_rows(), kMostLanes);
  }

  /// The same slice with its f16 values copied to `floats`.
  Slice widen(Slice slice, float* floats) const {
    const int64_t plane_size = widened_plane_size();
    for (int plane = 0; plane < weight_.planes(); ++plane) {
      simd_.widen(static_cast<const char*>(slice.values) + plane * weight_.plane_bytes(),
                  int64_t{slice.count} * weight_.plane_rows(), floats + plane * plane_size);
    }
    slice.values = floats;
    slice.plane_size = plane_size;
    return slice;
  }

  void multiply_block(const Batch& batch, int64_t block, Lookaheads& ahead) const {
    std::array<PanelJob, kMostBatchPanels> jobs;
    const int64_t panels = batch.panels.size();
    for (int64_t i = 0; i < panels; ++i) jobs[i] = job_for(batch, block, batch.panels.begin + i);
    const std::span<const Slice> slices = weight_.slices(block, batch.strips);
    const int64_t tiled = tiled_panels(batch);
    const auto multiply_slices = [&](std::span<const Slice> some) {
      for (int64_t i = 0; i < tiled; ++i) simd_.multiply_panel(some, jobs[i], ahead);
      if (tiled < panels)
        simd_.multiply_remnant(some, jobs[tiled], batch.own.tokens_in(batch.panels.end - 1));
    };
    if (!streams_weights_ && widened_size_ == 0) return multiply_slices(slices);
    const int64_t strip_bytes = weight_.bytes_in(block, batch.strips) / batch.strips.size();
    const int64_t lead = (strip_bytes + kWeightLeadBytes) / weight_.planes();
    const bool takes_pairs = panels > 1 || widened_size_ > 0;
    for (std::span<const Slice> left = slices; !left.empty();) {
      const std::span<const Slice> some =
          takes_pairs ? leading_pair(left) : left.first(std::min(left.size(), kSlicesPerAim));
      left = left.subspan(some.size());
      if (streams_weights_) ahead.weights.aim(some[0].values, lead, weight_.plane_bytes());
      if (widened_size_ == 0) {
        multiply_slices(some);
        continue;
      }
      std::array<Slice, 2> widened{widen(some[0], batch.scratch)};
      if (some.size() == 2) widened[1] = widen(some[1], batch.scratch + widened_size_ / 2);
      multiply_slices({widened.data(), some.size()});
    }
  }

  PanelJob job_for(const Batch& batch, int64_t index, int64_t panel) const {
    const ColumnBlock& block = weight_.blocks()[index];
    const int64_t next = panel + batch.panels.size();
    const bool has_next = next < batch.next_panels.end;
    PanelJob job{staged_at(batch, panel, block), batch.own.vectors_in(panel),
                 result_at(batch, panel)};
    const int64_t bytes = batch.panels.size() * rows_ * grid_.width * kFloatBytes;
    job.starts_cold = bytes > kWarmResultBytes || (batch.is_first && result_size_ == 0);
    if (&block != &weight_.blocks().back()) return job;
    job.epilogue = epilogue_at(panel_epilogue_, batch, panel);
    // A short tile ends before its own rows could arrive, so it fetches those of the next batch.
    // A plain output takes up the same span as its panel, and is written after this batch.
    if (is_small(output_) || bytes > kMostPrefetchedBytes || (result_size_ == 0 && !has_next) ||
        division_.splits_strips) {
      return job;
    }
    const int64_t written_next = result_size_ == 0 ? next : panel;
    job.next_output = place_in(output_, batch, written_next);
    job.next_residual = place_in(residual_, batch, written_next);
    return job;
  }

  /// Paces a walk over `bytes` by the batch's tiles in some blocks.
  Lookahead spread(const void* begin, int64_t bytes, const Batch& batch, Span blocks) const {
    const int64_t tiles =
        std::max<int64_t>(tiled_panels(batch), 1) * (weight_.strip_rows() / simd_.tile_rows);
    const int64_t columns = columns_in(blocks, batch.strips);
    return {begin, bytes, tiles * batch.strips.size() * blocks.size(), tiles * columns};
  }

  Lookahead weights_ahead(const Batch& batch, int64_t block) const {
    if (!streams_weights_) return Lookahead(this);
    return spread(weight_.slices(block, batch.strips)[0].values,
                  weight_.bytes_in(block, batch.strips), batch, {block, block + 1});
  }

  Lookahead input_ahead(const Batch& batch) const {
    Span next = batch.next_panels;
    if (window_ != nullptr && next.size() > 0)
      next = {window_->input_end(next.begin - 1), window_->input_end(next.end - 1)};
    const int64_t bytes = next.size() * input_.channels() * grid_.width * kFloatBytes;
    if (bytes == 0 || bytes > kMostPrefetchedBytes || is_small(input_)) {
      return Lookahead(this);
    }
    return spread(place_in(input_, batch, next.begin), bytes, batch,
                  {0, std::ssize(weight_.blocks())});
  }

  const Context& context_;
  const Simd& simd_;
  const StripMatrix& weight_;
  const WindowPlan* window_;
  const Division& division_;
  int64_t rows_;
  PanelGrid grid_;
  bool lays_own_panels_;
  bool streams_weights_;
  bool reads_in_place_;
  const Activations& input_;
  const Activations& residual_;
  const Activations& destination_;
  /// The destination, or panels that are transposed into it at the end.
  HeldActivations output_;
  EpilogueView panel_epilogue_;
  EpilogueView plain_epilogue_;
  /// Floats of scratch for each panel of a batch; 0 where the tensor is used in place.
  int64_t staged_size_;
  int64_t result_size_ = 0;
  /// Floats of scratch for a pair of slices of f16 weights.
  int64_t widened_size_ = 0;
};

}  // namespace

void multiply_panels(const FloatProduct& product, const WindowPlan* window,
                     const Division& division) {
  PanelProduct(product, window, division).run();
}

}  // namespace shflbw::cpu
