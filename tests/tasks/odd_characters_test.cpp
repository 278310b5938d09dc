// Configs that look right but hold a tab, or a character from a web page or a word processor.

#include <gmock/gmock.h>

#include <shflbw/train/plan/run_config.h>

#include "support/files.h"

namespace shflbw {
namespace {

RunConfig read_pasted(const std::string& text) {
  return read_run_config(Config::parse("data: {type: idx}\n" + text, "a.yaml"));
}

TEST(OddCharacters, AreNamedWithTheirLine) {
  struct Case {
    std::string text;
    int line;
    std::string cause;
  };
  const std::string model = "model: {type: resnet}\n";
  for (const Case& bad :
       std::vector<Case>{{"model:\n\ttype: resnet\n\tblock: basic\n", 3, "tab"},
                         {"model:\n\ttype: resnet\n", 3, "tab"},
                         {"model:\n  type: resnet\n \tblock: basic\n", 4, "tab"},
                         {model + "stages:\n\t- type: prune\n", 4, "tab"},
                         {"model:\u00A0\n  type: resnet\n", 2, "no-break space, U+00A0"},
                         {"model:\n\u00A0\u00A0type: resnet\n", 3, "no-break space"},
                         {"model:\n  type:\u00A0resnet\n", 3, "no-break space"},
                         {"model:\n  type\uFF1Aresnet\n", 3, "full-width colon"},
                         {"model: {type: resnet, init: a.pth\u200B}\n", 2, "zero-width space"},
                         {"model: {type: resnet, init: \u201Ca.pth\u201D}\n", 2, "curly quote"},
                         {"model: {typ\u0435: resnet}\n", 2, "Cyrillic letter, U+0435"},
                         {model + "optimizer: {lr: 1e\u22123}\n", 3, "minus sign"},
                         {model + "prune: {pattern: shfl\u2013bw}\n", 3, "dash"},
                         {model + "stages:\n  \u2013 type: prune\n", 4, "dash"}}) {
    EXPECT_THAT(test::input_error([&] { read_pasted(bad.text); }),
                ::testing::AllOf(::testing::HasSubstr("a.yaml:" + std::to_string(bad.line) + ": "),
                                 ::testing::HasSubstr(bad.cause)))
        << bad.text;
  }
}

TEST(OddCharacters, AreAllowedWhereTheyDoNoHarm) {
  const RunConfig config = read_pasted(
      "# \u201Ca\u00A0note\u201D\n"
      "seed:\t7\t# \u2013\n"
      "prune: {\n\tvector: 8}\n"
      "model: {type: resnet, init: /2020\u20132021/at\u202F9.pth}\n");
  EXPECT_EQ(config.seed, 7);
  EXPECT_EQ(config.init.path, "/2020\u20132021/at\u202F9.pth");
  EXPECT_EQ(read_pasted("model: {type: resnet, init: \"/a\u00A0\"}\n").init.path, "/a\u00A0");
}

}  // namespace
}  // namespace shflbw
