#include <gmock/gmock.h>

#include <shflbw/train/plan/run_config.h>

#include "support/files.h"

namespace shflbw {
namespace {

using ::testing::HasSubstr;

class Extends : public ::testing::Test {
 protected:
  Extends() {
    folder.write("base/images.yaml", R"(model: {type: resnet, depths: [1, 1]}
data: {type: idx, dir: pictures}
optimizer: {type: adam, lr: 0.5, warmup_share: 10%}
stages: [{type: train, epochs: 3}, {type: prune}]
)");
  }

  RunConfig read(const std::string& text, const std::vector<std::string>& overrides = {}) const {
    return read_run_config(Config::load(folder.write("own.yaml", text), overrides));
  }
  std::string fault_in(const std::string& text) const {
    return test::input_error([&] { read(text); });
  }

  test::TempDir folder;
};

TEST_F(Extends, MergesMappingsAndReplacesLists) {
  const RunConfig run = read(R"(extends: base/images.yaml
optimizer: {lr: 0.25, warmup_steps: 7}
stages: [{type: train, steps: 2}])");
  ASSERT_EQ(run.stages.size(), 1);
  const UpdateConfig& update = run.stages[0].update;
  EXPECT_EQ(update.optimizer.kind, OptimizerConfig::Kind::kAdam);
  EXPECT_EQ(update.learning_rate, 0.25);
  EXPECT_EQ(update.rate.warmup_steps, 7);
  EXPECT_EQ(update.warmup_share, 0);
}

TEST_F(Extends, ResolvesAsTheFileThatItExtends) {
  folder.write("middle/more.yaml", "extends: ../base/images.yaml");
  const RunConfig run = read("extends: middle/more.yaml", {"stages.0.epochs=9"});
  EXPECT_THAT(run.resolved_yaml, HasSubstr((folder / "base/pictures").string()));
  EXPECT_EQ(run.resolved_yaml,
            read_run_config(Config::load(folder / "base/images.yaml", {"stages.0.epochs=9"}))
                .resolved_yaml);
}

TEST_F(Extends, NullDropsAnInheritedKey) {
  EXPECT_EQ(read("extends: base/images.yaml\noptimizer: {lr: null}").stages[0].update.learning_rate,
            1e-3);
  const std::string text =
      "extends: base/images.yaml\ndata: {type: parallel_text}\nmodel: {type: gnmt";
  EXPECT_THAT(fault_in(text + "}"), HasSubstr("images.yaml:1: unknown key 'model.depths'"));
  EXPECT_EQ(read(text + ", depths: null}").stages.size(), 2);
}

TEST_F(Extends, EachFaultNamesItsOwnFile) {
  folder.write("broken.yaml", "extends: base/images.yaml\n\nseed: -1");
  const std::string message = fault_in("extends: broken.yaml\nprune: {sparsty: 0.5}");
  EXPECT_THAT(message, HasSubstr("own.yaml:2: unknown key 'prune.sparsty'"));
  EXPECT_THAT(message, HasSubstr("broken.yaml:3: 'seed' must be"));
}

TEST_F(Extends, RefusesAMissingFileAListAndACircle) {
  EXPECT_THAT(fault_in("seed: 1\nextends: images.yaml"), HasSubstr("own.yaml:2: 'extends' names"));
  EXPECT_THAT(fault_in("extends: [a, b]"), HasSubstr("'extends' must be a single value"));
  folder.write("other.yaml", "extends: own.yaml");
  EXPECT_THAT(fault_in("extends: other.yaml"), HasSubstr("other.yaml:1: 'extends' leads back to"));
}

TEST_F(Extends, TheConfigOfAModelFileCannotReadOtherFiles) {
  const std::string text = "extends: " + (folder / "base/images.yaml").string();
  EXPECT_THAT(test::input_error([&] { Config::parse(text, "a model").finish(); }),
              HasSubstr("can be given only in a config file"));
}

}  // namespace
}  // namespace shflbw
