#include <shflbw/core/sparse/cpu/products.h>
#include <shflbw/core/sparse/cpu/teams.h>
#include <shflbw/core/sparse/cpu/threads.h>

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
constexpr size_t kRunsPerAim = 32;
/// A smaller tensor is likely in L2 already, and a larger part would push the current one out.
constexpr int64_t kMostPrefetchedBytes = 256 << 10;
/// Of a larger batch of results, some has left L2 by the time it is written.
constexpr int64_t kWarmResultBytes = 64 << 10;

bool is_plain(const Product& product) {
  const int width = product.simd.panel_width();
  return !product.epilogue.keep_layout && product.input.layout() != width &&
         product.epilogue.residual.layout() != width;
}

/// For each panel of tokens: stage the input, multiply it by every strip, and write the result.
class PanelProduct {
 public:
  PanelProduct(const Product& product, const WindowPlan* window)
      : simd_(product.simd),
        weight_(product.weight),
        window_(window),
        rows_(weight_.shape().rows),
        channels_(weight_.shape().channels()),
        grid_(element_count(product.output_shape) / rows_, simd_),
        teams_(form_teams(weight_, grid_, window == nullptr && is_plain(product))),
        keeps_layout_(product.epilogue.keep_layout),
        streams_weights_(weight_.columns() * weight_.bytes_per_column() >
                         teams_.members * kResidentWeightBytes) {
    if (weight_.storage() != DType::kF32)
      widened_size_ = 2 * weight_.planes() * widened_plane_size();
    prepare_input(product.input);
    prepare_output(product.output_shape, product.epilogue);
  }

  Tensor run() const {
    const int threads = teams_.count * teams_.members;
    const int64_t batch_panels = panels_per_batch();
    const std::vector<Tensor>& scratch =
        scratch_for(threads, widened_size_ + batch_panels * (staged_size_ + result_size_));
    run_parts(threads, [&](int thread) {
      const Span tokens = teams_.tokens_of(thread / teams_.members, grid_.tokens);
      const int64_t shift = tokens.begin % grid_.width;
      const PanelGrid grid(tokens.end - shift, simd_);
      const Span panels{tokens.begin / grid_.width, grid.panels()};
      const Span strips = weight_.balanced_part(thread % teams_.members, teams_.members);
      if (tokens.size() <= 0 || strips.size() == 0) return;
      const int64_t batches = ceil_div(panels.size(), batch_panels);
      for (int64_t batch = 0; batch < batches; ++batch) {
        const Span next = batch + 1 < batches ? panels.part(batch + 1, batches) : Span{};
        multiply({grid, shift, panels.part(batch, batches), next, strips,
                  floats_of(scratch[thread]), batch == 0});
      }
    });
    const bool is_done = keeps_layout_ || output_.layout() == Tensor::kPlainLayout;
    return is_done ? output_ : panels_to_plain(output_, simd_, plain_finish_);
  }

 private:
  /// The panels that share one pass over the weights.
  struct Batch {
    /// The team's panels end with its tokens, and lie `shift` tokens after those of the product.
    PanelGrid grid;
    int64_t shift;
    Span panels;
    Span next_panels;
    Span strips;
    float* scratch;
    bool is_first;

    int64_t first_token(int64_t panel) const { return panel * grid.width + shift; }
  };

  void prepare_input(const Tensor& input) {
    reads_in_place_ = window_ == nullptr && input.layout() == grid_.width;
    input_ = window_ != nullptr || reads_in_place_ ? as_panels(input, simd_) : input.plain();
    staged_size_ = reads_in_place_ ? 0 : weight_.blocks()[0].slots() * grid_.width;
  }

  void prepare_output(const Shape& shape, const Epilogue& epilogue) {
    // The epilogue ends in the layout of the residual, unless the output keeps to panels.
    const Tensor& residual = epilogue.residual;
    const bool ends_plain = !keeps_layout_ && residual.layout() != grid_.width;
    if (residual.defined()) residual_ = ends_plain ? residual.plain() : as_panels(residual, simd_);
    (ends_plain ? plain_finish_ : panel_finish_) = {floats_of(residual_), epilogue.activation};
    // A lone member transposes each panel while it is in cache. Teams do so once all have finished.
    const bool writes_in_place = keeps_layout_ || teams_.members > 1;
    output_ = writes_in_place ? empty_panels(shape, simd_) : Tensor::empty(shape);
    result_size_ = writes_in_place ? 0 : rows_ * grid_.width;
  }

  int64_t panels_per_batch() const {
    if (!streams_weights_) return 1;
    const int64_t row_bytes = grid_.width * kFloatBytes;
    const bool is_cached = weight_.columns() * weight_.bytes_per_column() <= kCachedWeightBytes;
    const int64_t rows = is_cached ? kBlockColumns : kBatchBytes / row_bytes;
    return std::clamp<int64_t>(rows / weight_.blocks()[0].slots(), 1, kBatchTokens / grid_.width);
  }

  int64_t output_offset(const Batch& batch, int64_t panel) const {
    return batch.first_token(panel) * rows_;
  }
  const float* input_at(const Batch& batch, int64_t panel) const {
    return floats_of(input_) + batch.first_token(panel) * channels_;
  }
  float* scratch_at(const Batch& batch, int64_t panel) const {
    return batch.scratch + widened_size_ +
           (panel - batch.panels.begin) * (staged_size_ + result_size_);
  }
  const float* staged_at(const Batch& batch, int64_t panel, const ColumnBlock& block) const {
    return reads_in_place_ ? input_at(batch, panel) + block.first_slot * grid_.width
                           : scratch_at(batch, panel);
  }
  float* result_at(const Batch& batch, int64_t panel) const {
    return result_size_ > 0 ? scratch_at(batch, panel) + staged_size_
                            : floats_of(output_) + output_offset(batch, panel);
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
      const int64_t offset = output_offset(batch, panel);
      simd_.from_panel(result_at(batch, panel), batch.grid.tokens_in(panel), rows_,
                       floats_of(output_) + offset, plain_finish_.at(offset));
    }
  }

  void stage(const Batch& batch, const ColumnBlock& block) const {
    for (int64_t panel = batch.panels.begin; panel < batch.panels.end; ++panel) {
      float* staged = scratch_at(batch, panel);
      if (window_ != nullptr) {
        window_->stitch(input_, block, panel, batch.grid.vectors_in(panel), staged);
      } else {
        simd_.to_panel(input_at(batch, panel) + block.first_slot, channels_,
                       batch.grid.tokens_in(panel), block.slots(), staged);
      }
    }
  }

  /// How many of a batch's panels the panel tile takes: all but a remnant.
  int64_t tiled_panels(const Batch& batch) const {
    const bool ends_in_remnant =
        weight_.strip_rows() == 2 * grid_.lanes &&
        batch.grid.tokens_in(batch.panels.end - 1) <= std::min(kMostRemnantTokens, grid_.lanes);
    return batch.panels.size() - (ends_in_remnant ? 1 : 0);
  }

  int64_t widened_plane_size() const {
    return round_up(weight_.blocks()[0].slots() * weight_.plane_rows(), kMostLanes);
  }

  /// The same run with its f16 values copied to `floats`.
  Run widen(Run run, float* floats) const {
    const int64_t plane_size = widened_plane_size();
    for (int plane = 0; plane < weight_.planes(); ++plane) {
      simd_.widen(static_cast<const char*>(run.values) + plane * weight_.plane_bytes(),
                  int64_t{run.count} * weight_.plane_rows(), floats + plane * plane_size);
    }
    run.values = floats;
    run.plane_size = plane_size;
    return run;
  }

  void multiply_block(const Batch& batch, int64_t block, Lookaheads& ahead) const {
    std::array<PanelJob, kMostBatchPanels> jobs;
    const int64_t panels = batch.panels.size();
    for (int64_t i = 0; i < panels; ++i) jobs[i] = job_for(batch, block, batch.panels.begin + i);
    const std::span<const Run> runs = weight_.runs(block, batch.strips);
    const int64_t tiled = tiled_panels(batch);
    const auto multiply_runs = [&](std::span<const Run> some) {
      for (int64_t i = 0; i < tiled; ++i) simd_.multiply_panel(some, jobs[i], ahead);
      if (tiled < panels)
        simd_.multiply_remnant(some, jobs[tiled], batch.grid.tokens_in(batch.panels.end - 1));
    };
    if (!streams_weights_ && widened_size_ == 0) return multiply_runs(runs);
    const int64_t bytes = weight_.columns_in(block, batch.strips) * weight_.bytes_per_column();
    const int64_t lead = (bytes / batch.strips.size() + kWeightLeadBytes) / weight_.planes();
    const bool takes_pairs = panels > 1 || widened_size_ > 0;
    for (std::span<const Run> left = runs; !left.empty();) {
      const std::span<const Run> some =
          takes_pairs ? leading_pair(left) : left.first(std::min(left.size(), kRunsPerAim));
      left = left.subspan(some.size());
      if (streams_weights_) ahead.weights.aim(some[0].values, lead, weight_.plane_bytes());
      if (widened_size_ == 0) {
        multiply_runs(some);
        continue;
      }
      std::array<Run, 2> widened{widen(some[0], batch.scratch)};
      if (some.size() == 2) widened[1] = widen(some[1], batch.scratch + widened_size_ / 2);
      multiply_runs({widened.data(), some.size()});
    }
  }

  PanelJob job_for(const Batch& batch, int64_t index, int64_t panel) const {
    const ColumnBlock& block = weight_.blocks()[index];
    const int64_t next = panel + batch.panels.size();
    const bool has_next = next < batch.next_panels.end;
    PanelJob job{staged_at(batch, panel, block), batch.grid.vectors_in(panel),
                 result_at(batch, panel)};
    const int64_t bytes = batch.panels.size() * rows_ * grid_.width * kFloatBytes;
    job.starts_cold = bytes > kWarmResultBytes || (batch.is_first && result_size_ == 0);
    if (&block != &weight_.blocks().back()) return job;
    job.finish = panel_finish_.at(output_offset(batch, panel));
    // A short tile ends before its own rows could arrive, so it fetches those of the next batch.
    // A plain output takes up the same span as its panel, and is written after this batch.
    if (output_.bytes() <= kMostPrefetchedBytes || bytes > kMostPrefetchedBytes ||
        (result_size_ == 0 && !has_next) || teams_.members > 1) {
      return job;
    }
    const int64_t offset = output_offset(batch, result_size_ == 0 ? next : panel);
    job.next_output = floats_of(output_) + offset;
    if (residual_.defined()) job.next_residual = floats_of(residual_) + offset;
    return job;
  }

  /// Paces a walk over `bytes` by the batch's tiles in some blocks.
  Lookahead spread(const void* begin, int64_t bytes, const Batch& batch, Span blocks) const {
    const int64_t tiles =
        std::max<int64_t>(tiled_panels(batch), 1) * (weight_.strip_rows() / simd_.tile_rows);
    int64_t columns = 0;
    for (int64_t block = blocks.begin; block < blocks.end; ++block)
      columns += weight_.columns_in(block, batch.strips);
    return {begin, bytes, tiles * batch.strips.size() * blocks.size(), tiles * columns};
  }

  Lookahead weights_ahead(const Batch& batch, int64_t block) const {
    if (!streams_weights_) return Lookahead(this);
    const int64_t bytes = weight_.columns_in(block, batch.strips) * weight_.bytes_per_column();
    return spread(weight_.runs(block, batch.strips)[0].values, bytes, batch, {block, block + 1});
  }

  Lookahead input_ahead(const Batch& batch) const {
    Span next = batch.next_panels;
    if (window_ != nullptr && next.size() > 0)
      next = {window_->input_end(next.begin - 1), window_->input_end(next.end - 1)};
    const int64_t bytes = next.size() * channels_ * grid_.width * kFloatBytes;
    if (bytes == 0 || bytes > kMostPrefetchedBytes || input_.bytes() <= kMostPrefetchedBytes) {
      return Lookahead(this);
    }
    return spread(input_at(batch, next.begin), bytes, batch, {0, std::ssize(weight_.blocks())});
  }

  const Simd& simd_;
  const StripMatrix& weight_;
  const WindowPlan* window_;
  int64_t rows_;
  int64_t channels_;
  PanelGrid grid_;
  Teams teams_;
  bool keeps_layout_;
  bool streams_weights_;
  bool reads_in_place_ = false;
  Tensor input_;
  Tensor residual_;
  Tensor output_;
  Finish panel_finish_;
  Finish plain_finish_;
  /// Floats of scratch for each panel of a batch; 0 where the tensor is used in place.
  int64_t staged_size_ = 0;
  int64_t result_size_ = 0;
  /// Floats of scratch for a pair of runs of f16 weights.
  int64_t widened_size_ = 0;
};

}  // namespace

Tensor multiply_panels(const Product& product, const WindowPlan* window) {
  return PanelProduct(product, window).run();
}

}  // namespace shflbw::cpu
