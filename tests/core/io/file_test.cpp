#include <csignal>
#include <system_error>

#include <gmock/gmock.h>
#include <sys/resource.h>

#include <shflbw/core/io/base64.h>
#include <shflbw/core/io/file.h>

#include "support/files.h"

namespace shflbw {
namespace {

namespace fs = std::filesystem;
using ::testing::HasSubstr;

TEST(File, ErrorsNameThePathAndTheCause) {
  const test::TempDir dir;
  EXPECT_THAT(test::input_error([&] { read_file(dir / "absent"); }),
              HasSubstr("absent: no such file"));
  EXPECT_THAT(test::input_error([&] { read_file(dir.path()); }), HasSubstr("is a folder"));
  EXPECT_THAT(test::input_error([&] { read_file(dir.write("long", "12345"), 4); }),
              HasSubstr("limit of 4 bytes"));
  EXPECT_THAT(test::input_error([&] { write_file(dir.path(), ""); }), HasSubstr("is a folder"));
  EXPECT_THAT(test::input_error([&] { write_file(dir / "long/inner", ""); }),
              HasSubstr("inner: cannot be written"));
}

TEST(File, WritingCreatesFoldersAndKeepsLinksAndPermissions) {
  const test::TempDir dir;
  write_file(dir / "a/b/file", "");
  EXPECT_EQ(read_file(dir / "a/b/file"), "");
  fs::permissions(dir / "a/b/file", fs::perms::owner_read | fs::perms::owner_write);
  fs::create_symlink("a/b/file", dir / "link");
  write_file(dir / "link", "new");
  EXPECT_EQ(read_file(dir / "a/b/file"), "new");
  EXPECT_EQ(fs::status(dir / "link").permissions(), fs::perms::owner_read | fs::perms::owner_write);
}

TEST(File, AnAbandonedWriteLeavesNothingBehind) {
  const test::TempDir dir;
  const fs::path path = dir.write("model", "old");
  AtomicWriter(path).write("new");
  EXPECT_EQ(read_file(path), "old");
  EXPECT_EQ(std::distance(fs::directory_iterator(dir.path()), {}), 1);
}

TEST(FileDeathTest, AKillDuringASaveLeavesThePreviousFile) {
  const test::TempDir dir;
  const fs::path path = dir.write("model", "old");
  const auto save_until_killed = [&] {
    AtomicWriter writer(path);
    writer.write("half");
    std::raise(SIGKILL);
  };
  EXPECT_EXIT(save_until_killed(), ::testing::KilledBySignal(SIGKILL), "");
  EXPECT_EQ(read_file(path), "old");
}

TEST(FileDeathTest, AFullDiskLeavesThePreviousFile) {
  const test::TempDir dir;
  const fs::path path = dir.write("model", "old");
  const auto save_without_room = [&] {
    const rlimit room{1000, 1000};
    setrlimit(RLIMIT_FSIZE, &room);
    std::signal(SIGXFSZ, SIG_IGN);
    try {
      write_file(path, std::string(2000, 'x'));
    } catch (const std::system_error& error) {
      std::fputs(error.what(), stderr);
      std::_Exit(1);
    }
  };
  EXPECT_EXIT(save_without_room(), ::testing::ExitedWithCode(1), "model: cannot be written");
  EXPECT_EQ(read_file(path), "old");
  EXPECT_EQ(std::distance(fs::directory_iterator(dir.path()), {}), 1);
}

TEST(Base64, MatchesRfc4648) {
  for (const auto& [bytes, text] : {std::pair{"", ""},
                                    {"f", "Zg=="},
                                    {"fo", "Zm8="},
                                    {"foobar", "Zm9vYmFy"},
                                    {"\xFB\xFF\xFE", "+//+"}}) {
    EXPECT_EQ(to_base64(bytes), text);
    EXPECT_EQ(from_base64(text, "text"), bytes);
  }
  EXPECT_THAT(test::input_error([] { from_base64("Z g", "it"); }), HasSubstr("it is damaged"));
}

}  // namespace
}  // namespace shflbw
