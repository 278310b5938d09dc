#include <shflbw/kernels/cpu/int8/byte_products.h>

namespace shflbw::cpu {
namespace {

/// So many tokens share a pass over the weights.
constexpr int64_t kPassTokens = 128;

/// Each thread rounds the tokens for itself, and multiplies them by its strips.
class ByteTokenProduct {
 public:
  ByteTokenProduct(const ByteLayer& layer, const Product& product, const Context& context)
      : context_(context),
        simd_(layer.simd),
        weight_(layer.weight),
        product_(product),
        tokens_(product.input.tokens()),
        channels_(layer.input_rounder.channels()),
        word_stride_(round_up(channels_.count, kMostLanes)),
        stitched_stride_(round_up(weight_.most_columns(), kMostLanes)),
        results_(weight_.positions() == nullptr
                     ? HeldActivations{product.output}
                     : make_activations({tokens_, std::ssize(weight_.scales())}, {}, context)) {}

  void run() const {
    const int64_t words = ceil_div(tokens_, kWordTokens);
    const int threads = context_.threads_for(weight_.cost() * words / 4);
    // Threads divide the tokens if each gets a whole pass, and otherwise the strips.
    const bool divides_tokens = tokens_ >= threads * kPassTokens;
    const int64_t pass_words = std::min(words, kPassTokens / kWordTokens);
    const std::vector<float*>& scratch =
        context_.workspace.scratch(threads, pass_words * (word_stride_ + stitched_stride_));
    context_.run_parts(threads, [&](int thread) {
      const Span tokens =
          divides_tokens ? Span{0, tokens_}.part(thread, threads) : Span{0, tokens_};
      const Span strips = divides_tokens
                              ? Span{0, std::ssize(weight_.strips())}
                              : Span{weight_.strip_at(weight_.cost() * thread / threads),
                                     weight_.strip_at(weight_.cost() * (thread + 1) / threads)};
      auto* stitched = reinterpret_cast<uint32_t*>(scratch[thread]);
      for (int64_t first = tokens.begin; first < tokens.end; first += kPassTokens) {
        multiply({first, std::min(tokens.end, first + kPassTokens)}, strips,
                 stitched + pass_words * stitched_stride_, stitched);
      }
    });
    const EpilogueView epilogue{product_.residual.floats(), product_.activation};
    if (weight_.positions() != nullptr || epilogue.residual != nullptr ||
        epilogue.activation != Activation::kNone) {
      unshuffle_tokens(simd_, results_.floats(), results_.channels(), weight_.positions(),
                       product_.output, epilogue, context_);
    }
  }

 private:
  void multiply(Span tokens, Span strips, uint32_t* words, uint32_t* stitched) const {
    std::array<ByteScale, kPassTokens> scales;
    const int64_t word_count = ceil_div(tokens.size(), kWordTokens);
    for (int64_t word = 0; word < word_count; ++word) {
      const int64_t first = word * kWordTokens;
      const std::span own(&scales[first], std::min<int64_t>(kWordTokens, tokens.size() - first));
      const float* source = product_.input.floats() + (tokens.begin + first) * channels_.count;
      for (size_t i = 0; i < own.size(); ++i)
        own[i] = ByteScale::covering(simd_.measure_values(source + i * channels_.count, channels_));
      simd_.round_tokens(source, channels_, own, words + word * word_stride_);
    }
    const int64_t positions = results_.channels();
    const TokenJob job{stitched,
                       stitched_stride_,
                       std::span(scales).first(tokens.size()),
                       {weight_.scales().data(), weight_.bias().data()},
                       results_.floats() + tokens.begin * positions,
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

  const Context& context_;
  const ByteSimd& simd_;
  const ByteMatrix& weight_;
  const Product& product_;
  int64_t tokens_;
  Channels channels_;
  int64_t word_stride_;
  int64_t stitched_stride_;
  /// [tokens, positions], which is the output itself if the rows are in order.
  HeldActivations results_;
};

}  // namespace

void multiply_byte_tokens(const ByteLayer& layer, const Product& product, const Context& context) {
  ByteTokenProduct(layer, product, context).run();
}

}  // namespace shflbw::cpu
