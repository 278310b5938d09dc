#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cpu/attention.h>
#include <shflbw/kernels/cpu/panels.h>

namespace shflbw::cpu {
namespace {

/// Between sequences, heads and queries; 0 where the mask has only one.
std::array<int64_t, 3> strides_of(const AttentionMask& mask, const Shape& scores) {
  if (mask.values == nullptr) return {};
  bool fits = mask.shape.size() == scores.size() && mask.shape.back() == scores.back();
  std::array<int64_t, 3> strides{};
  for (int64_t axis = 2, stride = scores.back(); axis >= 0 && fits; stride *= mask.shape[axis--]) {
    fits = mask.shape[axis] == 1 || mask.shape[axis] == scores[axis];
    strides.at(axis) = mask.shape[axis] == 1 ? 0 : stride;
  }
  require(fits, "a mask of shape {} does not fit scores of shape {}", mask.shape, scores);
  return strides;
}

}  // namespace

void attend(const SelfAttention& attention, const Context& context) {
  const Shape& shape = attention.projections.shape;
  const int64_t heads = attention.heads;
  require(shape.size() == 3 && heads > 0 && shape[2] % 3 == 0 && shape[2] / 3 % heads == 0 &&
              attention.output.shape == with_last_dim(shape, shape[2] / 3),
          "{} heads cannot attend from projections {} to an output {}", heads, shape,
          attention.output.shape);
  if (attention.output.size() == 0) return;
  const int64_t length = shape[1];
  const int64_t head_width = shape[2] / 3 / heads;
  const std::array strides = strides_of(attention.mask, {shape[0], heads, length, length});

  const Simd& simd = simd_for(active_isa());
  const Layout given = attention.projections.layout;
  const bool is_readable = given.order == Layout::Order::kPanels && !given.is_in_bytes() &&
                           format_of(given).lanes == simd.lanes;
  const Layout panels = is_readable ? given : simd.layout();
  const HeldActivations source = as_layout(attention.projections, panels, context);
  const HeldActivations target = attention.output.layout == panels
                                     ? HeldActivations{attention.output}
                                     : make_activations(attention.output.shape, panels, context);

  const HeadJob first{.projections = source.floats(),
                      .output = target.floats(),
                      .panel_width = panels.width,
                      .width = heads * head_width,
                      .head_width = head_width,
                      .length = length,
                      .scale = attention.scale,
                      .mask_stride = strides[2]};
  const auto attend_head = [&](int64_t index, float* scratch) {
    const int64_t sequence = index / heads;
    HeadJob job = first;
    job.first_token = sequence * length;
    job.first_channel = index % heads * head_width;
    job.is_last_sequence = sequence + 1 == shape[0];
    if (attention.mask.values != nullptr)
      job.mask = attention.mask.values + sequence * strides[0] + index % heads * strides[1];
    simd.attend_head(job, scratch);
  };
  context.for_each(shape[0] * heads, target.size() * length / 4, first.scratch_floats(),
                   attend_head);
  if (target.memory) convert(target, attention.output, context);
}

}  // namespace shflbw::cpu
