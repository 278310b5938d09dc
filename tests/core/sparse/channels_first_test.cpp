#include <gtest/gtest.h>

#include <shflbw/core/sparse/cpu_kernel.h>

#include "support/compare.h"
#include "support/each_isa.h"
#include "support/random_layers.h"

namespace shflbw {
namespace {

/// [N, H, W, C] to [N, C, H, W].
Tensor with_channels_first(const Tensor& images) {
  const int64_t pixels = images.dim(1) * images.dim(2);
  const int64_t channels = images.dim(3);
  Tensor moved = Tensor::empty({images.dim(0), channels, images.dim(1), images.dim(2)});
  for (int64_t at = 0; at < images.size(); ++at) {
    const int64_t token = at / channels;
    moved.data()[(token / pixels * channels + at % channels) * pixels + token % pixels] =
        images.data()[at];
  }
  return moved;
}

class ChannelsFirst : public test::EachIsa {};

INSTANTIATE_TEST_SUITE_P(EveryIsa, ChannelsFirst, test::EachIsa::all(), test::EachIsa::name);

TEST_P(ChannelsFirst, BorrowedImagesGiveWhatChannelsLastGives) {
  for (int trial = 0; trial < 100; ++trial) {
    test::Layer layer = test::random_convolution(cases);
    layer.spec.storage = trial % 2 == 0 ? DType::kF32 : DType::kI8;
    const Tensor images = layer.input.plain();
    const Tensor owner = with_channels_first(images);
    const Tensor borrowed = Tensor::borrowing(owner.data(), owner.shape());
    ASSERT_EQ(borrowed.data(), owner.data());
    const auto weight = cpu::pack_weight(layer.weight, layer.spec);
    ASSERT_TRUE(test::near(cpu::multiply_channels_first(*weight, borrowed),
                           with_channels_first(cpu::multiply(*weight, images, {}))))
        << "for input " << to_string(images.shape()) << " in trial " << trial;
  }
}

}  // namespace
}  // namespace shflbw
