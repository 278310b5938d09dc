#include <gtest/gtest.h>

#include <shflbw/core/ops/attention.h>
#include <shflbw/core/ops/top_tokens.h>
#include <shflbw/kernels/cpu/isa.h>

#include "support/compare.h"
#include "support/decoding_errors.h"

namespace shflbw {
namespace {

TEST(Decoding, LoopsEqualTheirDefinitionsOnEveryInstructionSet) {
  const cpu::Isa before = cpu::active_isa();
  for (const cpu::Isa isa : cpu::supported_isas()) {
    cpu::set_isa(isa);
    Random random(1);
    for (int trial = 0; trial < 100; ++trial) {
      EXPECT_LT(test::random_attention_error(random), 1e-5) << to_string(isa);
      EXPECT_LT(test::random_top_tokens_error(random), 1e-5) << to_string(isa);
    }
  }
  cpu::set_isa(before);
}

TEST(Decoding, AttentionEqualsTheStepsOfTrainingWhateverThePadding) {
  Random random(2);
  for (const int64_t width : {12, 64}) {
    const Tensor queries = random.normal_tensor({2, 3, width});
    const Tensor keys = random.normal_tensor({2, 70, width});
    const Tensor values = random.normal_tensor(keys.shape());
    const Tensor lengths = Tensor::from<int32_t>({21, 70});
    const Tensor together = attend_within(queries, keys, values, lengths, 2);
    EXPECT_TRUE(test::near(
        together, attend(masked_softmax(attention_scores(queries, keys, 2), lengths, false), values)
                      .value()));
    const auto first = [&](const Tensor& pool) {
      return pool.reshape({-1, width}).slice(0, 21).reshape({1, 21, width});
    };
    EXPECT_TRUE(test::identical(
        attend_within(queries.slice(0, 1), first(keys), first(values), lengths.slice(0, 1), 2),
        together.slice(0, 1)));
  }
}

TEST(Decoding, ALogitOfNanMakesEveryProbabilityNan) {
  for (const int64_t place : {0, 77, 99}) {
    const Tensor logits = Random(1).normal_tensor({1, 100});
    logits.data()[place] = NAN;
    for (const float value :
         top_tokens(logits, Tensor::zeros({100}), 4, 2).log_probabilities.to_vector())
      EXPECT_TRUE(std::isnan(value));
  }
}

}  // namespace
}  // namespace shflbw
