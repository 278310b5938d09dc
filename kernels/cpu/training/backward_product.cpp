#include <optional>

#include <shflbw/kernels/cpu/panels.h>
#include <shflbw/kernels/cpu/training/backward_product.h>

namespace shflbw::cpu {
namespace {

/// Images are staged together until they have this many output pixels, so that little is lost on
/// their last, partial panel.
constexpr int64_t kStagedPixels = 768;

/// A gradient that several threads add to. The first of them writes the tensor itself, each other
/// one a copy, and the copies are added in a fixed order.
class SharedSum {
 public:
  SharedSum(GradientTarget total, int64_t size, int64_t writers, const Context& context)
      : total_(total), size_(size), context_(context) {
    for (int64_t i = 1; i < writers && total.values != nullptr; ++i)
      copies_.push_back(make_activations({size}, {}, context));
  }

  /// Null if the gradient is not wanted.
  float* target(int64_t writer) const {
    return writer == 0 || copies_.empty() ? total_.values : copies_[writer - 1].floats();
  }
  bool accumulates(int64_t writer) const { return writer == 0 && total_.accumulates; }

  void add_copies(const Simd& simd) const {
    if (copies_.empty()) return;
    const int parts = context_.threads_for(size_ * std::ssize(copies_) / 2);
    context_.run_parts(parts, [&](int part) {
      const Span own = Span{0, size_}.part(part, parts, kLineFloats);
      float* sums = total_.values + own.begin;
      // With its rows in place, a token's last step only adds the residual.
      for (const Activations& copy : copies_)
        simd.unshuffle(sums, nullptr, own.size(), sums, {copy.floats() + own.begin});
    });
  }

 private:
  GradientTarget total_;
  int64_t size_;
  const Context& context_;
  std::vector<HeldActivations> copies_;
};

/// For each panel of tokens: stage the output's gradient and the input, run both tiles on every
/// strip, and write the input's gradient. Threads take a band of tokens times a span of strips.
class BackwardProduct {
 public:
  BackwardProduct(const FloatWeight& weight, const BackwardPass& gradients, const Context& context)
      : context_(context),
        simd_(weight.simd()),
        weight_(weight.matrix()),
        window_(weight.plan_for(gradients.input.shape, context.workspace)),
        gradients_(gradients),
        input_(gradients.values_grad.values != nullptr ? gradients.input.floats() : nullptr),
        width_(simd_.panel_width()),
        channels_(gradients.input.channels()),
        input_tokens_(gradients.input.tokens()),
        tokens_(input_tokens_),
        unit_tokens_(simd_.lanes) {
    if (window_ != nullptr) {
      const Shape& input_shape = gradients.input.shape;
      image_pixels_ = input_shape[1] * input_shape[2];
      tokens_ = element_count(weight.shape().convolution->output_shape(input_shape, 1));
      unit_tokens_ = tokens_ / input_shape[0];
      staged_images_ = std::min(input_shape[0], ceil_div(kStagedPixels, unit_tokens_));
      // Picks are unaligned vectors, which may reach past the last row.
      images_size_ = round_up(staged_images_ * image_pixels_, width_) * channels_ + kMostLanes;
    }
    divide();
  }

  void run() const {
    const SharedSum input_grad(gradients_.input_grad, gradients_.input.size(), spans_, context_);
    const SharedSum values_grad(gradients_.values_grad, weight_.value_count(), bands_, context_);
    const int64_t rows_size = weight_.shape().rows * width_;
    const int64_t block_size = weight_.blocks()[0].slots() * width_;
    const auto threads = static_cast<int>(bands_ * spans_);
    const std::vector<float*>& scratch =
        context_.workspace.scratch(threads, rows_size + 2 * block_size + 2 * images_size_);
    context_.run_parts(threads, [&](int thread) {
      const int64_t band = thread / spans_;
      const int64_t span = thread % spans_;
      float* const memory = scratch[thread];
      float* const images = memory + rows_size + 2 * block_size;
      const Part part{.strips = weight_.balanced_part(span, spans_),
                      .input_grad = input_grad.target(span),
                      .adds_to_input_grad = input_grad.accumulates(span),
                      .values_grad = values_grad.target(band),
                      .output_grad = memory,
                      .block = {memory + rows_size, memory + rows_size + block_size},
                      .images = {images, images + images_size_}};
      if (part.values_grad != nullptr && !values_grad.accumulates(band))
        weight_.zero_strips(part.strips, part.values_grad);
      const Span units = Span{0, ceil_div(tokens_, unit_tokens_)}.part(band, bands_);
      if (window_ == nullptr) {
        multiply_tokens(part,
                        {units.begin * unit_tokens_, std::min(tokens_, units.end * unit_tokens_)});
        return;
      }
      const int64_t runs = ceil_div(units.size(), staged_images_);
      for (int64_t run = 0; run < runs; ++run) multiply_images(part, units.part(run, runs));
    });
    input_grad.add_copies(simd_);
    values_grad.add_copies(simd_);
  }

 private:
  /// A part of the input in panels, and its gradient.
  struct Staged {
    float* input;
    float* grad;
  };

  /// One thread's strips, the gradients that it writes, and its scratch.
  struct Part {
    Span strips;
    float* input_grad;
    bool adds_to_input_grad;
    float* values_grad;
    float* output_grad;
    Staged block;
    Staged images;
  };

  /// Chooses the bands and spans whose busiest thread ends first, by an estimate of its cycles.
  void divide() {
    const int64_t values = weight_.columns() * weight_.strip_rows();
    const int64_t multiplying = values / simd_.lanes;
    const int64_t staging = (weight_.shape().rows + 2 * weight_.slots()) * 3 / simd_.lanes;
    const int threads = context_.threads_for(tokens_ * (multiplying + staging));
    const int64_t units = ceil_div(tokens_, unit_tokens_);
    std::optional<int64_t> least;
    for (int64_t bands = std::min<int64_t>(threads, units); bands > 0; --bands) {
      const int64_t spans = std::min(threads / bands, weight_.strips());
      const int64_t own_tokens = ceil_div(units, bands) * unit_tokens_;
      // Each thread reads its values, and helps to add up the copies of both gradients.
      const int64_t copied = (bands - 1) * values + (spans - 1) * input_tokens_ * channels_;
      const int64_t cost = own_tokens * (staging + multiplying / spans) +
                           (values / spans + copied / (bands * spans)) / 4;
      if (least && cost >= *least) continue;
      least = cost;
      bands_ = bands;
      spans_ = spans;
    }
  }

  void multiply_tokens(const Part& part, Span tokens) const {
    for (int64_t first = tokens.begin; first < tokens.end; first += width_) {
      GradientJob job = start_panel(part, {first, tokens.end});
      for (int64_t index = 0; index < std::ssize(weight_.blocks()); ++index) {
        const ColumnBlock& block = weight_.blocks()[index];
        const int64_t at = first * channels_ + block.first_slot;
        if (input_ != nullptr)
          simd_.to_panel(input_ + at, channels_, job.tokens, block.slots(), part.block.input);
        multiply_block(part, index, job);
        write_input_grad(part, part.block.grad, job.tokens, block.slots(), at);
      }
    }
  }

  /// Their panels are the thread's own, so that windows which overlap add to no shared memory.
  void multiply_images(const Part& part, Span images) const {
    const PanelGrid pixels(images.size() * image_pixels_, simd_);
    const int64_t start = images.begin * image_pixels_ * channels_;
    const int64_t panel_size = width_ * channels_;
    const Span tokens{images.begin * unit_tokens_, images.end * unit_tokens_};
    for (int64_t panel = 0; panel < pixels.panels() && input_ != nullptr; ++panel) {
      simd_.to_panel(input_ + start + panel * panel_size, channels_, pixels.tokens_in(panel),
                     channels_, part.images.input + panel * panel_size);
    }
    if (part.input_grad != nullptr) std::fill_n(part.images.grad, images_size_, 0.F);
    for (int64_t panel = 0; panel * width_ < tokens.size(); ++panel) {
      GradientJob job = start_panel(part, {tokens.begin + panel * width_, tokens.end});
      const PanelPicks picks = window_->picks_of(panel, images.size());
      const auto vectors = static_cast<int>(ceil_div(job.tokens, simd_.lanes));
      for (int64_t index = 0; index < std::ssize(weight_.blocks()); ++index) {
        const ColumnBlock& block = weight_.blocks()[index];
        const auto stitching = [&](float* whole, float* staged) {
          return StitchJob{whole, picks, vectors, block.tap_starts, block.channel_offsets.data(),
                           staged};
        };
        if (input_ != nullptr) simd_.stitch(stitching(part.images.input, part.block.input));
        multiply_block(part, index, job);
        if (part.input_grad != nullptr)
          simd_.unstitch(stitching(part.images.grad, part.block.grad));
      }
    }
    for (int64_t panel = 0; panel < pixels.panels(); ++panel) {
      write_input_grad(part, part.images.grad + panel * panel_size, pixels.tokens_in(panel),
                       channels_, start + panel * panel_size);
    }
  }

  /// Stages the output's gradient for the first panel of `tokens`, and aims at the second.
  GradientJob start_panel(const Part& part, Span tokens) const {
    const auto count = static_cast<int>(std::min(width_, tokens.size()));
    const int64_t stride = gradients_.output_stride;
    const float* output_grad = gradients_.output_grad + tokens.begin * stride;
    simd_.to_panel(output_grad, stride, count, weight_.shape().rows, part.output_grad);

    const int64_t next_tokens = std::min(width_, tokens.size() - count);
    const int64_t columns = weight_.cost_of(part.strips);
    const auto ahead = [&](const float* current, int64_t row_size, int64_t tiles, int64_t depth) {
      const int64_t bytes = next_tokens * row_size * size_of(DType::kF32);
      if (current == nullptr || bytes == 0 || bytes > kMostPrefetchedBytes) return Lookahead(this);
      return Lookahead(current + count * row_size, bytes, tiles + 1,
                       tiles * depth * Lookahead::kStepColumns);
    };
    const auto input_ahead = [&](const float* whole) {
      const bool is_read_next = whole != nullptr && window_ == nullptr;
      return ahead(is_read_next ? whole + tokens.begin * channels_ : nullptr, channels_,
                   columns / simd_.tile_rows, weight_.strip_rows());
    };
    return {.output_grad = part.output_grad,
            .tokens = count,
            .input = part.block.input,
            .input_grad = part.input_grad != nullptr ? part.block.grad : nullptr,
            .values = static_cast<const float*>(weight_.values().get()),
            .values_grad = part.values_grad,
            .next_output_grad = ahead(output_grad, stride, columns / kValuesTileColumns, width_),
            .next_input = input_ahead(input_),
            .next_input_grad = input_ahead(part.input_grad)};
  }

  void multiply_block(const Part& part, int64_t block, GradientJob& job) const {
    if (job.input_grad != nullptr)
      std::fill_n(job.input_grad, weight_.blocks()[block].slots() * width_, 0.F);
    simd_.add_gradients(weight_.slices(block, part.strips), job);
  }

  void write_input_grad(const Part& part, const float* panel, int tokens, int64_t channels,
                        int64_t at) const {
    if (part.input_grad == nullptr) return;
    float* plain = part.input_grad + at;
    simd_.from_panel(panel, tokens, channels, plain, channels_,
                     {part.adds_to_input_grad ? plain : nullptr});
  }

  const Context& context_;
  const Simd& simd_;
  const StripMatrix& weight_;
  std::shared_ptr<const WindowPlan> window_;
  const BackwardPass& gradients_;
  /// Null if the values want no gradient.
  const float* input_;
  int64_t width_;
  int64_t channels_;
  int64_t input_tokens_;
  int64_t tokens_;
  /// A band has whole units: vectors of tokens, or under a window images.
  int64_t unit_tokens_;
  int64_t bands_ = 1;
  int64_t spans_ = 1;
  /// Under a window: an input image's pixels, the images staged at once, and their floats.
  int64_t image_pixels_ = 0;
  int64_t staged_images_ = 0;
  int64_t images_size_ = 0;
};

}  // namespace

void multiply_backward(const FloatWeight& weight, const BackwardPass& pass,
                       const Context& context) {
  BackwardProduct(weight, pass, context).run();
}

}  // namespace shflbw::cpu
