#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/sparse/int8/byte_products.h>

namespace shflbw::cpu {
namespace {

/// For each panel of tokens: stage the input; for each group, stitch its columns into quads; for
/// each strip, multiply and write the rows.
class BytePanelProduct {
 public:
  explicit BytePanelProduct(const ByteProduct& product)
      : product_(product),
        simd_(product.simd),
        weight_(product.weight),
        grid_(product.output.rows(), simd_),
        ends_(divide_byte_product(weight_, grid_, thread_count())),
        route_(choose_route()),
        panels_(route_ == Route::kAtTheEnd ? empty_panels(product.output.shape(), simd_)
                                           : product.output) {}

  void run() const {
    const auto threads = static_cast<int>(ends_.size() - 1);
    const int64_t width = grid_.width;
    const int64_t sum_floats = kMostStripRows * width;
    const int64_t stitched_floats = weight_.most_quads() * width;
    const int64_t result_floats = result_rows() * width;
    const std::vector<Tensor>& scratch = scratch_for(
        threads, sum_floats + stitched_floats + result_floats + product_.window.staged_bytes() / 4);
    run_parts(threads, [&](int thread) {
      float* start = floats_of(scratch[thread]);
      float* results = start + sum_floats + stitched_floats;
      const Buffers buffers{reinterpret_cast<int32_t*>(start),
                            reinterpret_cast<uint8_t*>(start + sum_floats), results,
                            reinterpret_cast<uint8_t*>(results + result_floats)};
      const PanelAndStrip end = ends_[thread + 1];
      for (PanelAndStrip at = ends_[thread]; at < end; at = {at.panel + 1, 0}) {
        multiply(at.panel,
                 {at.strip, at.panel == end.panel ? end.strip : std::ssize(weight_.strips())},
                 buffers);
      }
    });
    if (route_ != Route::kAtTheEnd) return;
    for_each_panel(grid_, product_.output.size() / 2, 0, [&](int64_t panel, float* /*scratch*/) {
      write_plain(floats_of(panels_) + offset_of(panel), panel);
    });
  }

 private:
  /// When results are transposed to a plain output. Threads that share a panel must wait for each
  /// other first.
  enum class Route : uint8_t { kNever, kByPanel, kAtTheEnd };

  struct Buffers {
    int32_t* sums;
    uint8_t* stitched;
    float* results;
    uint8_t* staged;
  };

  Route choose_route() const {
    if (product_.output.layout() != Tensor::kPlainLayout) return Route::kNever;
    const bool cuts_panels =
        std::ranges::any_of(ends_, [](PanelAndStrip end) { return end.strip > 0; });
    return cuts_panels ? Route::kAtTheEnd : Route::kByPanel;
  }

  int64_t result_rows() const { return route_ == Route::kByPanel ? weight_.rows() : 0; }

  /// In an output of floats, whether plain or in panels.
  int64_t offset_of(int64_t panel) const { return panel * grid_.width * weight_.rows(); }

  FinishJob job_for(int64_t panel, const PanelScales& scales, const Buffers& buffers) const {
    const Tensor& residual = product_.residual;
    FinishJob job{.vectors = grid_.vectors_in(panel),
                  .terms = product_.terms,
                  .scales = product_.input.scales.empty() ? nullptr : &scales,
                  .residual_factor = product_.residual_factor};
    if (is_in_bytes(panels_)) {
      job.output_bytes = panel_of(panels_, panel);
    } else {
      job.output_floats =
          result_rows() > 0 ? buffers.results : floats_of(panels_) + offset_of(panel);
    }
    if (route_ != Route::kNever) return job;
    job.activation = product_.activation;
    if (is_in_bytes(residual)) {
      job.residual_bytes = panel_of(residual, panel);
    } else if (residual.defined()) {
      job.residual_floats = floats_of(residual) + offset_of(panel);
    }
    return job;
  }

  /// Fetches a panel of `tensor` in the time of some strips, unless the tensor is likely in L2.
  Lookahead fetching(const Tensor& tensor, int64_t panel, Span strips) const {
    if (!tensor.defined() || panel >= grid_.panels()) return Lookahead(this);
    const bool has_bytes = is_in_bytes(tensor);
    const int64_t bytes =
        grid_.width * tensor.shape().back() * (has_bytes ? 1 : size_of(DType::kF32));
    if (bytes > kMostPrefetchedBytes || bytes * grid_.panels() <= kMostPrefetchedBytes)
      return Lookahead(this);
    const void* start =
        has_bytes ? panel_of(tensor, panel) : static_cast<uint8_t*>(tensor.raw()) + panel * bytes;
    return {start, bytes, weight_.tiles_in(strips), 0};
  }

  void multiply(int64_t panel, Span strips, const Buffers& buffers) const {
    const PanelScales scales = product_.input.scales_of(grid_, panel);
    // A plain output is written after this panel's strips, and any other during the next one's.
    const int64_t written_next = route_ == Route::kByPanel ? panel : panel + 1;
    StripJob job{
        product_.window.stage(product_.input, panel, scales, buffers.staged),
        buffers.stitched,
        buffers.sums,
        job_for(panel, scales, buffers),
        {fetching(product_.input.bytes, panel + 1, strips), fetching(panels_, written_next, strips),
         fetching(product_.residual, written_next, strips)}};
    for (int64_t index = strips.begin; index < strips.end; ++index)
      simd_.multiply_strip(weight_.strips()[index],
                           index == strips.begin || weight_.starts_group(index), job);
    if (route_ == Route::kByPanel) write_plain(buffers.results, panel);
  }

  void write_plain(const float* results, int64_t panel) const {
    const EpilogueView epilogue{floats_of(product_.residual), product_.activation};
    simd_.from_panel(results, grid_.tokens_in(panel), weight_.rows(),
                     floats_of(product_.output) + offset_of(panel), weight_.rows(),
                     epilogue.at(offset_of(panel)));
  }

  const ByteProduct& product_;
  const ByteSimd& simd_;
  const ByteMatrix& weight_;
  PanelGrid grid_;
  std::vector<PanelAndStrip> ends_;
  Route route_;
  /// Where rows are written, unless that is a thread's own buffer.
  Tensor panels_;
};

}  // namespace

std::vector<PanelAndStrip> divide_byte_product(const ByteMatrix& weight, const PanelGrid& grid,
                                               int most_threads) {
  const int64_t vectors = ceil_div(grid.tokens, grid.lanes);
  const int64_t whole = vectors * weight.cost();
  const int threads = threads_for(whole / 2, most_threads);
  // Two threads both stage a panel that they share, so a cut near a panel's end moves there.
  const int64_t slack = whole / threads / 16;
  std::vector<PanelAndStrip> ends(1);
  for (int thread = 1; thread < threads; ++thread) {
    const int64_t done = whole * thread / threads;
    const int64_t panel = done / (kByteVectors * weight.cost());
    const int64_t panel_vectors = std::min<int64_t>(kByteVectors, vectors - panel * kByteVectors);
    const int64_t inside = done - panel * kByteVectors * weight.cost();
    PanelAndStrip end{panel, inside <= slack ? 0 : weight.strip_at(inside / panel_vectors)};
    if (panel_vectors * weight.cost() - inside <= slack ||
        end.strip == std::ssize(weight.strips())) {
      end = {panel + 1, 0};
    }
    if (end > ends.back() && end.panel < grid.panels()) ends.push_back(end);
  }
  ends.push_back({grid.panels(), 0});
  return ends;
}

void multiply_byte_panels(const ByteProduct& product) {
  BytePanelProduct(product).run();
}

}  // namespace shflbw::cpu
