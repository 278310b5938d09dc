#include <shflbw/core/sparse/cpu/products.h>

namespace shflbw::cpu {
namespace {

constexpr int64_t kFloatBytes = sizeof(float);
/// Weights above this size do not stay in L2 from one panel to the next.
constexpr int64_t kResidentWeightBytes = 256 << 10;
/// Panels that share a pass over such weights must stay in L2 themselves.
constexpr int64_t kBatchBytes = 200 << 10;
constexpr int64_t kBatchTokens = 144;
constexpr int64_t kWeightLeadBytes = 8 << 10;
/// Prefetching a larger part of a tensor would push the current one out of L2.
constexpr int64_t kMostPrefetchedBytes = 256 << 10;

/// Threads form teams. A team takes a span of panels, and each member a span of strips.
struct Teams {
  int count;
  int members;
};

/// As many teams as the panels keep evenly busy, because each member stages its team's input again.
Teams form_teams(int threads, const PanelGrid& grid) {
  const int64_t vectors = ceil_div(grid.tokens, grid.lanes);
  for (int teams = threads; teams > 1; --teams) {
    const int64_t busiest = ceil_div(grid.panels(), teams) * kPanelVectors;
    if (threads % teams == 0 && 8 * vectors >= 7 * busiest * teams) return {teams, threads / teams};
  }
  return {1, threads};
}

class PanelProduct {
 public:
  PanelProduct(const Product& product, const WindowPlan* window)
      : simd_(product.simd),
        weight_(product.weight),
        window_(window),
        rows_(weight_.shape().rows),
        channels_(weight_.shape().channels()),
        grid_(element_count(product.output_shape) / rows_, simd_),
        keeps_layout_(product.epilogue.keep_layout) {
    const bool reads_panels = window != nullptr || product.input.layout() == grid_.width;
    input_ = reads_panels ? as_panels(product.input, simd_) : product.input.plain();
    last_input_vector_ = grid_.vector_offset((input_.rows() - 1) / grid_.lanes, channels_);

    const Tensor& residual = product.epilogue.residual;
    // The epilogue ends in the layout of the residual, unless the output keeps to panels.
    const bool ends_plain = !keeps_layout_ && residual.layout() != grid_.width;
    if (residual.defined()) residual_ = ends_plain ? residual.plain() : as_panels(residual, simd_);
    (ends_plain ? plain_finish_ : panel_finish_) = {floats_of(residual_),
                                                    product.epilogue.activation};

    const int64_t vectors = ceil_div(grid_.tokens, grid_.lanes);
    teams_ = form_teams(threads_for(vectors * (weight_.columns() * weight_.strip_rows() / 2 +
                                               4 * (rows_ + channels_))),
                        grid_);
    // A lone member transposes each panel while it is in cache. Teams do so once all have finished.
    output_ = keeps_layout_ || teams_.members > 1 ? empty_panels(product.output_shape, simd_)
                                                  : Tensor::empty(product.output_shape);
    staged_size_ =
        reads_panels && window == nullptr ? 0 : weight_.blocks()[0].slots() * grid_.width;
    result_size_ = output_.layout() == Tensor::kPlainLayout ? rows_ * grid_.width : 0;
    streams_weights_ =
        weight_.columns() * weight_.bytes_per_column() > teams_.members * kResidentWeightBytes;
    const int64_t panel_bytes =
        std::max<int64_t>(1, weight_.blocks()[0].slots()) * grid_.width * kFloatBytes;
    batch_panels_ = streams_weights_ ? std::clamp<int64_t>(kBatchBytes / panel_bytes, 1,
                                                           kBatchTokens / grid_.width)
                                     : 1;
  }

  Tensor run() const {
    const int threads = teams_.count * teams_.members;
    const std::vector<Tensor>& scratch =
        scratch_for(threads, batch_panels_ * (staged_size_ + result_size_));
    run_parts(threads, [&](int thread) {
      const Span panels = Span{0, grid_.panels()}.part(thread / teams_.members, teams_.count);
      const Span strips = weight_.balanced_part(thread % teams_.members, teams_.members);
      const int64_t batches = strips.size() > 0 ? ceil_div(panels.size(), batch_panels_) : 0;
      for (int64_t batch = 0; batch < batches; ++batch) {
        const Span next = batch + 1 < batches ? panels.part(batch + 1, batches) : Span{};
        multiply({panels.part(batch, batches), strips, floats_of(scratch[thread])}, next);
      }
    });
    const bool is_done = keeps_layout_ || output_.layout() == Tensor::kPlainLayout;
    return is_done ? output_ : panels_to_plain(output_, simd_, plain_finish_);
  }

 private:
  /// The panels that share one pass over the weights.
  struct Batch {
    Span panels;
    Span strips;
    float* scratch;
  };

  int64_t output_offset(int64_t panel) const { return panel * rows_ * grid_.width; }
  const float* input_panel(int64_t panel) const {
    return floats_of(input_) + panel * channels_ * grid_.width;
  }

  float* buffer(const Batch& batch, int64_t panel) const {
    return batch.scratch + (panel - batch.panels.begin) * (staged_size_ + result_size_);
  }
  const float* staged(const Batch& batch, int64_t panel, const ColumnBlock& block) const {
    if (window_ != nullptr || staged_size_ > 0) return buffer(batch, panel);
    return input_panel(panel) + int64_t{block.channels[0]} * grid_.width;
  }
  float* result(const Batch& batch, int64_t panel) const {
    return result_size_ > 0 ? buffer(batch, panel) + staged_size_
                            : floats_of(output_) + output_offset(panel);
  }

  void stage(const Batch& batch, const ColumnBlock& block) const {
    for (int64_t panel = batch.panels.begin; panel < batch.panels.end; ++panel) {
      if (window_ != nullptr) {
        window_->stitch(floats_of(input_), last_input_vector_, block, panel,
                        grid_.vectors_in(panel), buffer(batch, panel));
      } else if (staged_size_ > 0) {
        simd_.to_panel(input_panel(panel) + block.channels[0], channels_, grid_.tokens_in(panel),
                       block.slots(), buffer(batch, panel));
      }
    }
  }

  void multiply(const Batch& batch, Span next_panels) const {
    Lookahead activations = activations_ahead(batch, next_panels);
    const int64_t blocks = std::ssize(weight_.blocks());
    for (int64_t block = 0; block < blocks; ++block) {
      stage(batch, weight_.blocks()[block]);
      Lookahead weights = weights_ahead(batch, block);
      for (int64_t strip = batch.strips.begin; strip < batch.strips.end; ++strip) {
        const Run run = weight_.run(block, strip);
        for (int64_t panel = batch.panels.begin; panel < batch.panels.end; ++panel) {
          const Finish finish =
              block == blocks - 1 ? panel_finish_.at(output_offset(panel)) : Finish{};
          simd_.multiply_panel(
              {run, staged(batch, panel, weight_.blocks()[block]), grid_.vectors_in(panel),
               weight_.rows_of(strip), result(batch, panel), finish},
              weights, activations);
        }
      }
    }
    for (int64_t panel = batch.panels.begin; panel < batch.panels.end && result_size_ > 0;
         ++panel) {
      const int64_t offset = output_offset(panel);
      simd_.from_panel(result(batch, panel), grid_.tokens_in(panel), rows_,
                       floats_of(output_) + offset, plain_finish_.at(offset));
    }
  }

  /// How often the register tiles step to another column within a block.
  int64_t tile_steps(const Batch& batch, int64_t block) const {
    return weight_.columns_in(block, batch.strips) * batch.panels.size() *
           (weight_.strip_rows() / simd_.tile_rows);
  }

  Lookahead weights_ahead(const Batch& batch, int64_t block) const {
    Lookahead ahead;
    if (!streams_weights_) return ahead;
    const int64_t bytes = weight_.columns_in(block, batch.strips) * weight_.bytes_per_column();
    const int64_t lead = std::min(bytes, bytes / batch.strips.size() + kWeightLeadBytes);
    ahead.add(static_cast<const char*>(weight_.run(block, batch.strips.begin).values) + lead,
              bytes);
    ahead.spread_over(tile_steps(batch, block));
    return ahead;
  }

  Lookahead activations_ahead(const Batch& batch, Span next) const {
    Lookahead ahead;
    const Span read =
        window_ != nullptr && next.size() > 0
            ? Span{window_->input_end(batch.panels.end - 1), window_->input_end(next.end - 1)}
            : next;
    const Span written = result_size_ > 0 ? batch.panels : next;
    const int64_t read_bytes = read.size() * channels_ * grid_.width * kFloatBytes;
    const int64_t written_bytes = written.size() * rows_ * grid_.width * kFloatBytes;
    if (written_bytes <= kMostPrefetchedBytes && teams_.members == 1) {
      ahead.add(floats_of(output_) + output_offset(written.begin), written_bytes);
      if (residual_.defined())
        ahead.add(floats_of(residual_) + output_offset(written.begin), written_bytes);
    }
    if (read_bytes <= kMostPrefetchedBytes) ahead.add(input_panel(read.begin), read_bytes);
    int64_t steps = 0;
    for (int64_t block = 0; block < std::ssize(weight_.blocks()); ++block)
      steps += tile_steps(batch, block);
    ahead.spread_over(steps * 7 / 8);
    return ahead;
  }

  const Simd& simd_;
  const StripMatrix& weight_;
  const WindowPlan* window_;
  int64_t rows_;
  int64_t channels_;
  PanelGrid grid_;
  bool keeps_layout_;
  Tensor input_;
  int64_t last_input_vector_;
  Tensor residual_;
  Finish panel_finish_;
  Finish plain_finish_;
  Teams teams_{};
  Tensor output_;
  /// Floats of scratch for each panel of a batch; 0 where the tensor is used in place.
  int64_t staged_size_;
  int64_t result_size_;
  bool streams_weights_;
  int64_t batch_panels_;
};

}  // namespace

Tensor multiply_panels(const Product& product, const WindowPlan* window) {
  return PanelProduct(product, window).run();
}

}  // namespace shflbw::cpu
