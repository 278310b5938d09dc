// Moves activations between layouts, by way of f32 panels.

#include <cstring>

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cpu/int8/byte_panels.h>

namespace shflbw::cpu {
namespace {

using Order = Layout::Order;

/// Runs are short, so a call of memcpy would cost more than the copy.
inline void copy_run(const float* source, int64_t count, float* target) {
  constexpr int64_t kStep = 16;
  if (count < kStep) {
    std::copy_n(source, count, target);
    return;
  }
  for (int64_t at = 0; at + kStep < count; at += kStep)
    std::memcpy(target + at, source + at, kStep * sizeof(float));
  std::memcpy(target + count - kStep, source + count - kStep, kStep * sizeof(float));
}

/// The tokens that lie side by side in each channel. Images with their channels first are like
/// panels that are a picture wide.
int64_t run_length(const Activations& values) {
  return values.layout.order == Order::kPanels ? values.layout.width
                                               : values.shape[1] * values.shape[2];
}

void copy_runs(const Activations& source, const Activations& target, const Context& context) {
  // The prefetcher follows so many channels at once.
  constexpr int64_t kChannelsAtOnce = 8;
  const int64_t tokens = source.tokens();
  const int64_t channels = source.channels();
  const int64_t from = run_length(source);
  const int64_t to = run_length(target);
  // The lanes past the last token are multiplied too, and leftovers there could be slow denormals.
  if (tokens % to != 0)
    std::fill_n(target.floats() + tokens / to * to * channels, to * channels, 0.F);
  const auto copy_channels = [&](int64_t index, float* /*scratch*/) {
    const Span own{index * kChannelsAtOnce, std::min(channels, (index + 1) * kChannelsAtOnce)};
    for (int64_t token = 0; token < tokens;) {
      const int64_t count = std::min({tokens - token, from - token % from, to - token % to});
      const float* read = source.floats() + token / from * from * channels + token % from;
      float* written = target.floats() + token / to * to * channels + token % to;
      for (int64_t c = own.begin; c < own.end; ++c)
        copy_run(read + c * from, count, written + c * to);
      token += count;
    }
  };
  context.for_each(ceil_div(channels, kChannelsAtOnce), source.size() / 4, 0, copy_channels);
}

/// Calls `convert(offset, tokens)` for each panel. The offset is the same in the plain layout.
template <class Convert>
void convert_panels(const Activations& panels, const Context& context, const Convert& convert) {
  const PanelGrid grid(panels.tokens(), format_of(panels.layout));
  context.for_each(grid.panels(), panels.size() / 2, 0, [&](int64_t panel, float* /*scratch*/) {
    convert(panel * grid.width * panels.channels(), grid.tokens_in(panel));
  });
}

void plain_to_panels(const Activations& plain, const Activations& panels, const Context& context) {
  const PanelFormat& format = format_of(panels.layout);
  const int64_t channels = plain.channels();
  convert_panels(panels, context, [&](int64_t offset, int tokens) {
    format.to_panel(plain.floats() + offset, channels, tokens, channels, panels.floats() + offset);
  });
}

}  // namespace

const PanelFormat& format_of(Layout panels) {
  static const std::vector<const PanelFormat*> formats = [] {
    std::vector<const PanelFormat*> found;
    for (const Isa isa : supported_isas())
      found.insert(found.end(), {&simd_for(isa), &byte_simd_for(isa)});
    return found;
  }();
  const auto format = std::ranges::find_if(formats, [&](const PanelFormat* own) {
    return panels == own->layout() || (own->vectors == kByteVectors && panels == byte_layout(*own));
  });
  require(format != formats.end(), "no kernel of this processor has the layout {}", int{panels});
  return **format;
}

int64_t bytes_for(const Shape& shape, Layout layout) {
  constexpr int64_t kFloatBytes = sizeof(float);
  require(!shape.empty(), "a scalar has no channels");
  if (layout.is_plain() || (layout == Layout{Order::kChannelsFirst} && shape.size() == 4))
    return element_count(shape) * kFloatBytes;
  const PanelFormat& format = format_of(layout);
  if (layout.is_in_bytes()) return BytePanels::bytes_for(shape, layout.width);
  const int64_t tokens = round_up(Activations{nullptr, shape}.tokens(), layout.width);
  // Stitching loads unaligned vectors, which may reach past the last row.
  return (tokens * shape.back() + format.lanes) * kFloatBytes;
}

HeldActivations make_activations(const Shape& shape, Layout layout, const Context& context) {
  Memory memory = context.workspace.allocate(bytes_for(shape, layout));
  return {{memory.get(), shape, layout}, memory};
}

HeldActivations as_layout(const Activations& source, Layout layout, const Context& context) {
  if (!source.defined() || source.layout == layout) return {source};
  HeldActivations copy = make_activations(source.shape, layout, context);
  convert(source, copy, context);
  return copy;
}

void convert(const Activations& source, const Activations& target, const Context& context) {
  require(source.shape == target.shape && !target.layout.is_in_bytes(),
          "cannot convert {} to {}, or to bytes", source.shape, target.shape);
  if (source.size() == 0) return;
  const auto by_way_of = [&](Layout panels) {
    convert(as_layout(source, panels, context), target, context);
  };
  const Order from = source.layout.order;
  const Order to = target.layout.order;
  if (source.layout.is_in_bytes()) {
    const Layout panels = format_of(source.layout).layout();
    const bool is_direct = target.layout.is_plain() || target.layout == panels;
    return is_direct ? restore_bytes(source, target, context) : by_way_of(panels);
  }
  if (source.layout == target.layout) {
    std::memcpy(target.data, source.data, bytes_for(source.shape, source.layout));
  } else if (from == Order::kRows && to == Order::kPanels) {
    plain_to_panels(source, target, context);
  } else if (from == Order::kPanels && to == Order::kRows) {
    panels_to_plain(source, target, {}, context);
  } else if (from == Order::kRows || to == Order::kRows) {
    by_way_of(simd_for(active_isa()).layout());
  } else {
    copy_runs(source, target, context);
  }
}

void panels_to_plain(const Activations& panels, const Activations& plain, EpilogueView epilogue,
                     const Context& context) {
  const PanelFormat& format = format_of(panels.layout);
  const int64_t channels = panels.channels();
  convert_panels(panels, context, [&](int64_t offset, int tokens) {
    format.from_panel(panels.floats() + offset, tokens, channels, plain.floats() + offset, channels,
                      epilogue.at(offset));
  });
}

void unshuffle_tokens(const PanelFormat& format, const float* sums, int64_t stride,
                      const int32_t* positions, const Activations& output, EpilogueView epilogue,
                      const Context& context) {
  const int64_t rows = output.channels();
  context.for_each(output.tokens(), output.size(), 0, [&](int64_t token, float* /*scratch*/) {
    format.unshuffle(sums + token * stride, positions, rows, output.floats() + token * rows,
                     epilogue.at(token * rows));
  });
}

void require_fit(const Normalization& norm, int64_t channels) {
  require(std::ssize(norm.gain) == channels && std::ssize(norm.bias) == channels,
          "a norm with {} gains and {} biases does not fit {} channels", norm.gain.size(),
          norm.bias.size(), channels);
}

void normalize(const Activations& source, const Normalization& norm, const Activations& target,
               const Context& context) {
  require(source.shape == target.shape && source.layout == target.layout &&
              source.layout.type == DType::kF32,
          "a norm keeps the shape and the layout, which must be f32");
  const int64_t channels = source.channels();
  require_fit(norm, channels);
  if (source.size() == 0) return;
  if (source.layout.is_plain()) {
    const PanelFormat& format = simd_for(active_isa());
    return context.for_each(source.tokens(), source.size() / 4, 0, [&](int64_t token, float*) {
      format.normalize_token(source.floats() + token * channels, norm,
                             target.floats() + token * channels);
    });
  }
  const PanelFormat& format = format_of(source.layout);
  convert_panels(source, context, [&](int64_t offset, int tokens) {
    format.normalize_panel(source.floats() + offset, tokens, norm, target.floats() + offset);
  });
}

}  // namespace shflbw::cpu
