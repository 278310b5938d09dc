#include <shflbw/core/sparse/int8/byte_products.h>

namespace shflbw::cpu {
namespace {

/// So many tokens share a pass over the weights.
constexpr int64_t kPassTokens = 128;

/// Each thread rounds the tokens for itself, and multiplies them by its strips.
class ByteTokenProduct {
 public:
  ByteTokenProduct(const ByteSimd& simd, const ByteMatrix& weight, const Tensor& input,
                   const Epilogue& epilogue)
      : simd_(simd),
        weight_(weight),
        source_(input.data()),
        tokens_(input.rows()),
        channels_(input.dim(-1)),
        word_stride_(round_up(channels_, kMostLanes)),
        stitched_stride_(round_up(weight.most_quads() * kWordTokens, kMostLanes)),
        residual_(epilogue.residual.plain()),
        activation_(epilogue.activation),
        output_(Tensor::empty(with_last_dim(input.shape(), weight.rows()))),
        results_(weight.positions() == nullptr
                     ? output_
                     : Tensor::empty({tokens_, std::ssize(weight.scales())})) {}

  Tensor run() const {
    const int64_t words = ceil_div(tokens_, kWordTokens);
    const int threads = threads_for(weight_.cost() * words / 4);
    // Threads divide the tokens if each gets a whole pass, and otherwise the strips.
    const bool divides_tokens = tokens_ >= threads * kPassTokens;
    const int64_t pass_words = std::min(words, kPassTokens / kWordTokens);
    const std::vector<Tensor>& scratch =
        scratch_for(threads, pass_words * (word_stride_ + stitched_stride_));
    run_parts(threads, [&](int thread) {
      const Span tokens =
          divides_tokens ? Span{0, tokens_}.part(thread, threads) : Span{0, tokens_};
      const Span strips = divides_tokens
                              ? Span{0, std::ssize(weight_.strips())}
                              : Span{weight_.strip_at(weight_.cost() * thread / threads),
                                     weight_.strip_at(weight_.cost() * (thread + 1) / threads)};
      auto* stitched = static_cast<uint32_t*>(scratch[thread].raw());
      for (int64_t first = tokens.begin; first < tokens.end; first += kPassTokens) {
        multiply({first, std::min(tokens.end, first + kPassTokens)}, strips,
                 stitched + pass_words * stitched_stride_, stitched);
      }
    });
    if (weight_.positions() != nullptr || residual_.defined() || activation_ != Activation::kNone) {
      unshuffle_tokens(simd_.unshuffle, floats_of(results_), results_.shape().back(),
                       weight_.positions(), output_, {floats_of(residual_), activation_});
    }
    return output_;
  }

 private:
  void multiply(Span tokens, Span strips, uint32_t* words, uint32_t* stitched) const {
    std::array<ByteScale, kPassTokens> scales;
    const int64_t word_count = ceil_div(tokens.size(), kWordTokens);
    for (int64_t word = 0; word < word_count; ++word) {
      const int64_t first = word * kWordTokens;
      const std::span own(&scales[first], std::min<int64_t>(kWordTokens, tokens.size() - first));
      const float* source = source_ + (tokens.begin + first) * channels_;
      for (size_t i = 0; i < own.size(); ++i)
        own[i] = ByteScale::covering(simd_.measure_values(source + i * channels_, channels_));
      simd_.round_tokens(source, channels_, own, words + word * word_stride_);
    }
    const int64_t positions = results_.shape().back();
    const TokenJob job{stitched,
                       stitched_stride_,
                       std::span(scales).first(tokens.size()),
                       {weight_.scales().data(), weight_.bias().data()},
                       floats_of(results_) + tokens.begin * positions,
                       positions};
    for (int64_t index = strips.begin; index < strips.end; ++index) {
      const ByteStrip& strip = weight_.strips()[index];
      if (index == strips.begin || weight_.starts_group(index)) {
        for (int64_t word = 0; word < word_count; ++word)
          simd_.stitch_tokens(words + word * word_stride_, strip.columns,
                              stitched + word * stitched_stride_);
      }
      simd_.multiply_strip_tokens(strip, job);
    }
  }

  const ByteSimd& simd_;
  const ByteMatrix& weight_;
  const float* source_;
  int64_t tokens_;
  int64_t channels_;
  int64_t word_stride_;
  int64_t stitched_stride_;
  Tensor residual_;
  Activation activation_;
  Tensor output_;
  /// [tokens, positions], which is the output itself if the rows are in order.
  Tensor results_;
};

}  // namespace

Tensor multiply_byte_tokens(const ByteSimd& simd, const ByteMatrix& weight, const Tensor& input,
                            const Epilogue& epilogue) {
  return ByteTokenProduct(simd, weight, input, epilogue).run();
}

}  // namespace shflbw::cpu
