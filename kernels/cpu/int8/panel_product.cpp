#include <shflbw/kernels/cpu/int8/byte_products.h>

namespace shflbw::cpu {
namespace {

/// For each panel of tokens: stage the input; for each group, stitch its columns into steps; for
/// each strip, multiply and write the rows; and then finish what needs all of a token's rows.
class BytePanelProduct {
 public:
  BytePanelProduct(const ByteLayer& layer, const ByteProduct& call, const Context& context)
      : layer_(layer),
        call_(call),
        product_(call.product),
        context_(context),
        simd_(layer.simd),
        weight_(layer.weight),
        grid_(product_.output.tokens(), simd_),
        ends_(divide_byte_product(weight_, grid_, context.executor.threads())),
        ends_plain_(product_.output.layout.is_plain() && product_.residual.layout.is_plain() &&
                    !product_.norm),
        finishing_(choose_finishing()),
        rows_(choose_rows()) {
    if (product_.residual.layout.is_in_bytes()) residual_bytes_.emplace(product_.residual);
  }

  void run() const {
    const auto threads = static_cast<int>(ends_.size() - 1);
    const int64_t width = grid_.width;
    const int64_t sum_floats = kMostStripRows * width;
    const int64_t stitched_floats = weight_.most_columns() * width / 4;
    const int64_t result_floats =
        std::max(rows_.defined() ? 0 : weight_.rows() * width, Rounder::kScratchFloats);
    const int64_t staged_bytes = call_.input_bytes != nullptr ? layer_.window.staged_bytes()
                                                              : product_.input.channels() * width;
    const std::vector<float*>& scratch = context_.workspace.scratch(
        threads, sum_floats + stitched_floats + result_floats + staged_bytes / 4);
    context_.run_parts(threads, [&](int thread) {
      float* start = scratch[thread];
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
    if (finishing_ != Finishing::kAtTheEnd) return;
    context_.for_each(grid_.panels(), rows_.size() / 2, 0, [&](int64_t panel, float* /*scratch*/) {
      finish(rows_.floats() + offset_of(panel), panel);
    });
  }

 private:
  /// When a panel's results are normalised, rounded or transposed. Threads that share a panel must
  /// wait for each other first.
  enum class Finishing : uint8_t { kNever, kByPanel, kAtTheEnd };

  struct Buffers {
    int32_t* sums;
    uint8_t* stitched;
    float* results;
    uint8_t* staged;
  };

  bool changes_layout() const { return product_.output.layout.is_plain() || call_.measures_output; }

  Finishing choose_finishing() const {
    if (!changes_layout() && !product_.norm) return Finishing::kNever;
    const bool cuts_panels =
        std::ranges::any_of(ends_, [](PanelAndStrip end) { return end.strip > 0; });
    return cuts_panels ? Finishing::kAtTheEnd : Finishing::kByPanel;
  }

  HeldActivations choose_rows() const {
    if (!changes_layout()) return {product_.output};
    if (finishing_ == Finishing::kByPanel) return {};
    return make_activations(product_.output.shape, simd_.layout(), context_);
  }

  /// In an output of floats, whether plain or in panels.
  int64_t offset_of(int64_t panel) const { return panel * grid_.width * weight_.rows(); }

  /// Where a panel of `values` starts. `bytes` are the same, if they are in bytes.
  std::span<uint8_t> panel_in(const Activations& values, const BytePanels* bytes,
                              int64_t panel) const {
    if (!values.defined()) return {};
    if (bytes != nullptr) return {bytes->panel(panel), bytes->panel(panel + 1)};
    const int64_t size = grid_.width * values.channels() * int64_t{sizeof(float)};
    return {static_cast<uint8_t*>(values.data) + panel * size, static_cast<size_t>(size)};
  }

  FinishJob job_for(int64_t panel, const PanelScales& scales, const Buffers& buffers) const {
    const bool has_scales =
        call_.input_bytes == nullptr || !call_.input_bytes->bytes.scales().measured.empty();
    FinishJob job{.vectors = grid_.vectors_in(panel),
                  .terms = call_.terms,
                  .scales = has_scales ? &scales : nullptr};
    if (rows_.layout.is_in_bytes()) {
      job.output_bytes = call_.output_bytes->panel(panel);
    } else {
      job.output_floats = rows_.defined() ? rows_.floats() + offset_of(panel) : buffers.results;
    }
    if (ends_plain_) return job;
    job.activation = product_.activation;
    if (residual_bytes_) {
      job.residual_bytes = residual_bytes_->panel(panel);
    } else if (product_.residual.defined()) {
      job.residual_floats = product_.residual.floats() + offset_of(panel);
    }
    return job;
  }

  /// Fetches a panel in the time of some strips, unless its tensor is likely in L2.
  Lookahead fetching(const Activations& values, const BytePanels* bytes, int64_t panel,
                     Span strips) const {
    if (panel >= grid_.panels()) return Lookahead(this);
    const std::span next = panel_in(values, bytes, panel);
    const int64_t size = std::ssize(next);
    if (size > kMostPrefetchedBytes || size * grid_.panels() <= kMostPrefetchedBytes)
      return Lookahead(this);
    return {next.data(), size, weight_.tiles_in(strips), 0};
  }

  std::array<Lookahead, 3> lookaheads(int64_t panel, Span strips) const {
    // What is finished by the panel is written after this panel's strips, and rows that go
    // straight to their place during the next one's.
    const bool is_direct = rows_.defined();
    const bool writes_bytes = is_direct ? rows_.layout.is_in_bytes() : call_.measures_output;
    return {
        fetching(product_.input, call_.input_bytes != nullptr ? &call_.input_bytes->bytes : nullptr,
                 panel + 1, strips),
        fetching(is_direct ? rows_ : product_.output, writes_bytes ? call_.output_bytes : nullptr,
                 is_direct ? panel + 1 : panel, strips),
        fetching(product_.residual, residual_bytes_ ? &*residual_bytes_ : nullptr,
                 ends_plain_ && !is_direct ? panel : panel + 1, strips)};
  }

  /// The bytes of a panel's input, and their scales.
  std::pair<const uint8_t*, PanelScales> stage(int64_t panel, const Buffers& buffers) const {
    if (call_.input_bytes != nullptr) {
      const PanelScales scales = call_.input_bytes->bytes.scales().of_panel(grid_, panel);
      return {layer_.window.stage(*call_.input_bytes, panel, scales, buffers.staged), scales};
    }
    const Activations& input = product_.input;
    std::array<ByteScale, kMostPanelBytes> scales;
    PanelScales lanes;
    layer_.input_rounder.round_tokens(
        input.floats() + panel * grid_.width * input.channels(), grid_.tokens_in(panel),
        input.layout.is_plain() ? buffers.results : nullptr, buffers.staged, scales.data(), lanes);
    return {buffers.staged, lanes};
  }

  void multiply(int64_t panel, Span strips, const Buffers& buffers) const {
    const auto [staged, scales] = stage(panel, buffers);
    StripJob job{staged, buffers.stitched, buffers.sums, job_for(panel, scales, buffers),
                 lookaheads(panel, strips)};
    for (int64_t index = strips.begin; index < strips.end; ++index)
      simd_.multiply_strip(weight_.strips()[index],
                           index == strips.begin || weight_.starts_group(index), job);
    if (finishing_ == Finishing::kByPanel) finish(job.finish.output_floats, panel);
  }

  void finish(float* results, int64_t panel) const {
    const int tokens = grid_.tokens_in(panel);
    if (product_.norm) simd_.normalize_panel(results, tokens, *product_.norm, results);
    if (call_.measures_output) {
      const BytePanels& bytes = *call_.output_bytes;
      PanelScales lanes;
      layer_.output_rounder.round_tokens(results, tokens, nullptr, bytes.panel(panel),
                                         &bytes.scales().measured[panel * grid_.width], lanes);
    } else if (product_.output.layout.is_plain()) {
      const EpilogueView epilogue{product_.residual.floats(), product_.activation};
      simd_.from_panel(results, tokens, weight_.rows(), product_.output.floats() + offset_of(panel),
                       weight_.rows(),
                       ends_plain_ ? epilogue.at(offset_of(panel)) : EpilogueView{});
    }
  }

  const ByteLayer& layer_;
  const ByteProduct& call_;
  const Product& product_;
  const Context& context_;
  const ByteSimd& simd_;
  const ByteMatrix& weight_;
  PanelGrid grid_;
  std::vector<PanelAndStrip> ends_;
  /// Whether the residual and the activation wait until the results are transposed.
  bool ends_plain_;
  Finishing finishing_;
  /// Where the strips write their rows. Undefined if that is a thread's own buffer.
  HeldActivations rows_;
  std::optional<BytePanels> residual_bytes_;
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

void multiply_byte_panels(const ByteLayer& layer, const ByteProduct& call, const Context& context) {
  BytePanelProduct(layer, call, context).run();
}

}  // namespace shflbw::cpu
