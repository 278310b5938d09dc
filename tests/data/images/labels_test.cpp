// Files of class names, and matching folders to a model's classes.

#include <map>
#include <sstream>

#include <gmock/gmock.h>

#include <shflbw/data/images/formats.h>

#include "support/files.h"

namespace shflbw {
namespace {

using ::testing::AllOf;
using ::testing::ElementsAre;
using ::testing::HasSubstr;

class FolderLabels : public ::testing::Test {
 protected:
  using Names = std::vector<std::string>;

  static ImageSet set_of(const Names& folders) {
    const test::TempDir root;
    for (const std::string& name : folders) root.write(name + "/1.png", "");
    return read_class_folders(root.path(), ImageSplit::kTest);
  }

  /// In the order of `folders`.
  std::vector<int32_t> labels(const Names& folders, int64_t classes, const Names& names = {}) {
    ImageSet set = set_of(folders);
    log.str("");
    relabel(set, names, classes, log);
    std::map<std::string, int32_t> found;
    for (const ImageSet::Example& example : set.examples)
      found[std::filesystem::path(example.file).parent_path().filename()] = example.label;
    std::vector<int32_t> ordered(folders.size());
    for (size_t i = 0; i < folders.size(); ++i) ordered[i] = found.at(folders[i]);
    return ordered;
  }

  std::ostringstream log;
};

TEST_F(FolderLabels, NumberedFoldersGoByNumber) {
  EXPECT_THAT(labels({"0", "2", "10", "11"}, 12), ElementsAre(0, 2, 10, 11));
  EXPECT_THAT(log.str(), AllOf(HasSubstr("warning: "), HasSubstr("by number, counting from 0")));
  EXPECT_THAT(labels({"00", "01", "09"}, 12), ElementsAre(0, 1, 9));
  EXPECT_THAT(labels({"1", "2", "12"}, 12), ElementsAre(0, 1, 11));
  EXPECT_THAT(log.str(), HasSubstr("counting from 1: folder 1 is label 0"));
  EXPECT_THAT(labels({"3", "7"}, 12), ElementsAre(3, 7));
  EXPECT_THAT(log.str(), HasSubstr("they may count from 1"));
  EXPECT_THAT(labels({"2", "0"}, 3, {"LABEL_0", "LABEL_1", "LABEL_2"}), ElementsAre(2, 0));
  EXPECT_THAT(test::input_error([&] { labels({"0", "12"}, 12); }), HasSubstr("data.class_names"));
}

TEST_F(FolderLabels, NamesWinOverNumbers) {
  EXPECT_THAT(labels({"02", "10"}, 4, {"0", "1", "10", "2"}), ElementsAre(3, 2));
  EXPECT_EQ(log.str(), "");
}

TEST_F(FolderLabels, TheSpellingOfAccentsAndSpacesDoesNotMatter) {
  EXPECT_THAT(labels({"cafe\u0301", "red fox"}, 2, {"red\u00A0fox", "caf\u00E9"}),
              ElementsAre(1, 0));
}

TEST_F(FolderLabels, MatchingByPositionIsSaid) {
  EXPECT_THAT(labels({"dog", "Fox", "cat"}, 3), ElementsAre(2, 0, 1));
  EXPECT_THAT(log.str(), HasSubstr("by sorted position: the labels from 0 on are 'Fox', 'cat'"));
  EXPECT_THAT(labels({"100", "20", "50"}, 3), ElementsAre(2, 0, 1));
  EXPECT_THAT(log.str(), HasSubstr("by sorted position"));
}

TEST_F(FolderLabels, ASecondSplitFollowsTheFirst) {
  ImageSet train = set_of({"1", "2", "3"});
  relabel(train, {}, 3, log);
  EXPECT_THAT(labels({"1", "2"}, 3, train.class_names), ElementsAre(0, 1));
}

TEST_F(FolderLabels, NumberedClassesAreSortedByNumberAndTheirExamplesAsText) {
  const ImageSet set = set_of({"9", "10"});
  EXPECT_THAT(set.class_names, ElementsAre("9", "10"));
  EXPECT_THAT(set.examples[0].file, HasSubstr("/10/"));
  EXPECT_EQ(set.examples[0].label, 1);
}

TEST_F(FolderLabels, ANameThatTheModelHasTwiceMatchesNeither) {
  EXPECT_THAT(labels({"hen"}, 3, {"crane", "hen", "crane"}), ElementsAre(1));
  EXPECT_THAT(test::input_error([&] { labels({"crane"}, 3, {"crane", "hen", "crane"}); }),
              HasSubstr("'crane' could be the model's label 0 or 2"));
  EXPECT_THAT(test::input_error([&] { labels({"a4"}, 2, {"a4 car", "a4 paper"}); }),
              HasSubstr("label 0 or 1"));
  EXPECT_THAT(labels({"n2", "n1 crane"}, 2, {"n1 crane", "n2 crane"}), ElementsAre(1, 0));
}

std::vector<std::string> names_read_from(const std::string& text) {
  const test::TempDir folder;
  return read_class_names(folder.write("names", text));
}

TEST(ClassNames, AreReadFromLinesAndFromJson) {
  for (const char* text :
       {"dog\rcat\r", "\xEF\xBB\xBF dog\u00A0\r\n\u200Bcat\t\n\n\x1A", R"(["dog", "cat"])",
        R"({"1": "cat", "0": "dog"})", R"({"cat": 1, "dog": 0})", R"({"cat": "1", "dog": "0"})",
        R"({"depths": [3], "id2label": {"0": "dog", "1": "cat"}, "label2id": {"dog": 0}})"}) {
    EXPECT_THAT(names_read_from(text), ElementsAre("dog", "cat")) << text;
  }
  EXPECT_THAT(names_read_from(R"({"0": ["n1", "tench"], "1": ["n2", "crane"]})"),
              ElementsAre("n1 tench", "n2 crane"));
  EXPECT_THAT(names_read_from(R"({"0": 0, "10": 1, "2": 2})"), ElementsAre("0", "10", "2"));
  EXPECT_THAT(names_read_from("[background]\n[cat]\n"), ElementsAre("[background]", "[cat]"));

  std::string twelve = R"({"0": "c0")";
  for (int i = 1; i < 12; ++i)
    twelve += ", \"" + std::to_string(i) + "\": \"c" + std::to_string(i) + '"';
  EXPECT_EQ(names_read_from(twelve + "}").at(2), "c2");
}

TEST(ClassNames, DoubtfulFilesAreRefusedWithTheCause) {
  for (const auto& [text, cause] : std::vector<std::pair<std::string, std::string>>{
           {R"({"1": "cat", "2": "dog"})", "names: label 0 has no name"},
           {R"({"crane": 2, "hen": 0, "crane": 1})", "'crane' is given twice"},
           {R"({"cat": 0, "dog": 0})", "label 0 is given twice"},
           {R"({"model_type": "resnet"})", "'model_type' has no label"},
           {R"(["cat", null])", "label 1 has no name"},
           {"{\n0: 'cat',\n1: 'dog'}", "names:2: not valid JSON"},
           {"{\u201C0\u201D: 1}", "a curly quote"},
           {"cat,dog\n", "one line"},
           {"<!DOCTYPE html>\n<html>\n", "HTML page"},
           {"cat\n\ndog\n", "names:2: expected a class name"}}) {
    const std::string& file = text;
    EXPECT_THAT(test::input_error([&] { names_read_from(file); }), HasSubstr(cause));
  }
}

}  // namespace
}  // namespace shflbw
