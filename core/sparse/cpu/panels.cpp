#include <shflbw/core/check.h>
#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/sparse/cpu/panels.h>
#include <shflbw/core/sparse/int8/byte_simd.h>

namespace shflbw::cpu {
namespace {

/// Calls `convert(offset, tokens)` for each panel. The offset is the same in both layouts.
template <class Convert>
void convert_panels(const Tensor& tensor, const PanelFormat& format, const Convert& convert) {
  const PanelGrid grid(tensor.rows(), format);
  const int64_t panel_size = grid.width * tensor.dim(-1);
  for_each_panel(grid, tensor.size() / 2, 0, [&](int64_t panel, float* /*scratch*/) {
    convert(panel * panel_size, grid.tokens_in(panel));
  });
}

}  // namespace

Tensor empty_panels(const Shape& shape, const PanelFormat& format) {
  const int64_t channels = shape.back();
  const int64_t tokens = round_up(element_count(shape) / channels, format.panel_width());
  // Stitching loads unaligned vectors, which may reach past the last row.
  return Tensor::in_layout(shape, Device::kCpu, format.panel_width(),
                           (tokens * channels + format.lanes) * size_of(DType::kF32));
}

Tensor as_panels(const Tensor& tensor, const PanelFormat& format) {
  if (tensor.layout() == format.panel_width()) return tensor;
  const Tensor plain = tensor.plain();
  Tensor panels = empty_panels(tensor.shape(), format);
  const float* source = plain.data();
  const int64_t channels = tensor.dim(-1);
  convert_panels(tensor, format, [&](int64_t offset, int tokens) {
    format.to_panel(source + offset, channels, tokens, channels, floats_of(panels) + offset);
  });
  return panels;
}

Tensor panels_to_plain(const Tensor& panels, const PanelFormat& format, EpilogueView epilogue) {
  Tensor plain = Tensor::empty(panels.shape());
  const int64_t channels = panels.dim(-1);
  convert_panels(panels, format, [&](int64_t offset, int tokens) {
    format.from_panel(floats_of(panels) + offset, tokens, channels, floats_of(plain) + offset,
                      channels, epilogue.at(offset));
  });
  return plain;
}

Tensor panels_to_plain(const Tensor& panels) {
  for (const Isa isa : supported_isas()) {
    for (const PanelFormat& format :
         std::array<PanelFormat, 2>{simd_for(isa), byte_simd_for(isa)}) {
      if (format.panel_width() == panels.layout()) return panels_to_plain(panels, format, {});
    }
  }
  throw std::invalid_argument(fmt::format("no CPU kernel writes layout {}", panels.layout()));
}

void unshuffle_tokens(Unshuffle unshuffle, const float* sums, int64_t stride,
                      const int32_t* positions, const Tensor& output, EpilogueView epilogue) {
  const int64_t tokens = output.rows();
  const int64_t rows = output.dim(-1);
  const auto writers = static_cast<int>(std::min<int64_t>(tokens, threads_for(output.size())));
  run_parts(writers, [&](int writer) {
    const Span own = Span{0, tokens}.part(writer, writers);
    for (int64_t token = own.begin; token < own.end; ++token) {
      unshuffle(sums + token * stride, positions, rows, floats_of(output) + token * rows,
                epilogue.at(token * rows));
    }
  });
}

}  // namespace shflbw::cpu
