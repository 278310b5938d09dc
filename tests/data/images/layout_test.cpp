// Finding the splits, the classes and the pictures in a tree of folders.

#include <sstream>

#include <gmock/gmock.h>

#include <shflbw/data/images/formats.h>

#include "support/files.h"

namespace shflbw {
namespace {

using ::testing::AllOf;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

class FolderLayout : public ::testing::Test {
 protected:
  static constexpr std::string_view kPicture = "P5 1 1 255\nx";

  void add(const std::vector<std::string>& folders) const {
    for (const std::string& name : folders) root.write(name + "/1.pgm", kPicture);
  }
  void add_split(const std::string& name) const { add({name + "/cat", name + "/dog"}); }

  ImageSet read(ImageSplit split, const std::string& name = "d") const {
    return read_image_set(root / name, ImageFormat::kFolders, split);
  }
  std::string refusal(const std::string& name, ImageSplit split = ImageSplit::kTrain) const {
    return test::input_error([&] { read(split, name); });
  }
  std::string path(const std::string& name) const { return root / name; }

  test::TempDir root;
};

TEST_F(FolderLayout, SplitsAreFoundInManySpellings) {
  for (const auto& [train, held_out] : std::vector<std::pair<std::string, std::string>>{
           {"Train", "Test"},
           {"TRAINING", "Testing"},
           {"train", "dev"},
           {"train", "eval"},
           {"train_set", "test_set"},
           {"trainset", "valset"},
           {"TrainingData", "ValidationData"},
           {"Train Images", "Test Images"},
           {"train2017", "val2017"},
           {"1_train", "2_holdout"},
           {"pets_train", "other-test"},
           {"seg_train/seg_train", "seg_test/seg_test"},
           {"train/train", "valid/valid"},
           {"train/images", "val/images"}}) {
    std::filesystem::remove_all(root / "d");
    add_split("d/" + train);
    add_split("d/" + held_out);
    EXPECT_EQ(read(ImageSplit::kTrain).origin, root / "d" / train);
    const ImageSet set = read(ImageSplit::kTest);
    EXPECT_EQ(set.origin, root / "d" / held_out);
    EXPECT_THAT(set.class_names, ElementsAre("cat", "dog"));
    EXPECT_THAT(set.warnings, IsEmpty());
  }
}

TEST_F(FolderLayout, AClassMayBeCalledLikeASplit) {
  add({"d/bullet_train", "d/test_tube", "d/train"});
  EXPECT_THAT(read(ImageSplit::kTrain).class_names,
              ElementsAre("bullet_train", "test_tube", "train"));
  add({"words/go", "words/run", "words/stop", "words/test", "words/train"});
  EXPECT_EQ(read(ImageSplit::kTrain, "words").class_count(), 5);
  add({"split/train/car", "split/train/train", "split/val/train"});
  EXPECT_THAT(read(ImageSplit::kTrain, "split").class_names, ElementsAre("car", "train"));
  EXPECT_THAT(read(ImageSplit::kTest, "split").class_names, ElementsAre("train"));

  add({"deep/bus", "deep/car/old", "deep/train/diesel", "deep/train/steam"});
  const ImageSet deep = read(ImageSplit::kTrain, "deep");
  EXPECT_THAT(deep.class_names, ElementsAre("bus", "car", "train"));
  EXPECT_THAT(deep.warnings, ElementsAre(HasSubstr("deep/train is taken for a class")));
}

TEST_F(FolderLayout, WhatIsChosenOrPassedOverIsSaid) {
  for (const char* split : {"d/train", "d/test", "d/val", "d/extra"}) add_split(split);
  EXPECT_THAT(read(ImageSplit::kTest).warnings,
              ElementsAre(HasSubstr("leaves out 'extra'"),
                          HasSubstr(path("d/val") + " is scored, and not 'test'")));
  add_split("unknown/lernen");
  add_split("unknown/pruefen");
  EXPECT_THAT(read(ImageSplit::kTrain, "unknown").warnings,
              ElementsAre(HasSubstr("each holds the same folders, 'cat', 'dog'")));
}

TEST_F(FolderLayout, APathOneLevelOffIsRefusedWithTheRightOne) {
  add_split("d/pets/train");
  add_split("d/pets/val");
  EXPECT_THAT(refusal("d"), HasSubstr("give " + path("d/pets") + " as"));
  add({"d/figures"});
  EXPECT_THAT(refusal("d", ImageSplit::kTest), HasSubstr("give " + path("d/pets") + " as"));
  EXPECT_THAT(refusal("d/pets/train/cat/"), AllOf(HasSubstr("give " + path("d/pets/train") + " "),
                                                  HasSubstr("or " + path("d/pets") + " for")));
  add_split("archive/pets/v1");
  EXPECT_THAT(refusal("archive"), HasSubstr("give " + path("archive/pets/v1") + " as"));
  root.write("torch/MNIST/raw/train-images-idx3-ubyte", "");
  EXPECT_THAT(refusal("torch"), HasSubstr(path("torch/MNIST/raw") + " holds the files of"));
}

TEST_F(FolderLayout, SplitsNeverBecomeClasses) {
  add({"flat/train", "flat/test1"});
  EXPECT_THAT(refusal("flat"), HasSubstr("flat/train has no images in class folders"));
  add({"inverse/cat/train", "inverse/cat/test", "inverse/dog/train", "inverse/dog/test"});
  EXPECT_THAT(refusal("inverse"), HasSubstr("SPLIT/CLASS"));
  add_split("beside");
  add_split("beside/test");
  EXPECT_THAT(refusal("beside"), HasSubstr("beside/test is no class"));
  add_split("scored/val");
  EXPECT_THAT(refusal("scored"), HasSubstr("none for training"));
  add_split("contest/train");
  add({"contest/test/test"});
  EXPECT_THAT(refusal("contest", ImageSplit::kTest), HasSubstr("give " + path("contest/train")));
}

TEST_F(FolderLayout, PicturesAreFoundByContentOrElseCountedAndNamed) {
  for (const char* name : {"a.jfif", "b", "c.heic", "d.jpg_large"})
    root.write(std::string("d/cat/") + name, kPicture);
  root.write("d/cat/cars", "BMW, Audi and others that are not pictures");
  root.write("d/cat/plan", "P1 is the first step");
  root.write("d/cat/e.dat", std::string("\0\0\0\x18", 4) + "ftypheic");
  root.write("d/cat/f.NEF", std::string("MM\0*", 4));
  root.write("d/loose.png", kPicture);
  std::filesystem::create_symlink("unmounted", root / "d/fox");
  std::filesystem::create_symlink("gone", root / "d/cat/g");
  const ImageSet set = read(ImageSplit::kTest);
  EXPECT_EQ(set.size(), 4);
  EXPECT_THAT(set.left_out, ElementsAre(HasSubstr("d/fox: the link to unmounted is broken"),
                                        HasSubstr("e.dat: HEIC"), HasSubstr("f.NEF: camera raw"),
                                        HasSubstr("cat/g: the link"),
                                        HasSubstr("loose.png: the picture is in no class")));
  std::ostringstream log;
  log_reading(set, log);
  EXPECT_THAT(log.str(), HasSubstr("warning: skipped " + path("d/loose.png")));

  std::filesystem::create_symlink("gone", root / "h.jpg");
  EXPECT_THAT(test::input_error([&] { read_image(root / "h.jpg"); }), HasSubstr("is broken"));
}

}  // namespace
}  // namespace shflbw
