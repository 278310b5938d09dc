#include <array>
#include <string>
#include <vector>

#include <gtest/gtest.h>
#include <unistd.h>
#include <zlib.h>

#include <shflbw/data/text/line_reader.h>
#include <shflbw/data/text/unicode.h>

#include "support/files.h"

namespace shflbw {
namespace {

using namespace std::string_literals;
using Lines = std::vector<std::string>;
using testing::IsSubstring;

std::string utf16_bytes(std::u16string_view text, bool is_big_endian) {
  std::string bytes;
  for (const char16_t unit : text) {
    bytes += static_cast<char>(is_big_endian ? unit >> 8 : unit);
    bytes += static_cast<char>(is_big_endian ? unit : unit >> 8);
  }
  return bytes;
}

class LineReading : public testing::Test {
 protected:
  std::string gzipped(const std::string& bytes) {
    gzFile file = gzopen((folder / "packed").c_str(), "wb");
    gzwrite(file, bytes.data(), bytes.size());
    gzclose(file);
    return test::file_bytes(folder / "packed");
  }
  Lines lines_of(std::string_view bytes) { return read_lines(folder.write("text.de", bytes)); }
  std::string error_of(std::string_view bytes) {
    return test::input_error([&] { lines_of(bytes); });
  }

  test::TempDir folder;
};

TEST_F(LineReading, EveryWayOfSavingGivesTheSameLines) {
  const Lines expected{"Grüße 😀", "", "Ende"};
  const std::u16string wide = u"\uFEFFGrüße 😀\r\n\r\nEnde\r\n";
  for (const std::string& bytes :
       {"Grüße 😀\n\nEnde\n"s, "Grüße 😀\n\nEnde"s, "Grüße 😀\r\n\r\nEnde\r\n"s,
        "\uFEFFGrüße 😀\n\nEnde\n"s, utf16_bytes(wide, false), utf16_bytes(wide, true)}) {
    EXPECT_EQ(lines_of(bytes), expected);
    EXPECT_EQ(lines_of(gzipped(bytes)), expected);
    EXPECT_EQ(lines_of(gzipped(bytes.substr(0, 3)) + gzipped(bytes.substr(3))), expected);
  }
}

TEST_F(LineReading, EmptyFilesHaveNoLines) {
  EXPECT_EQ(lines_of(""), Lines{});
  EXPECT_EQ(lines_of("\uFEFF"), Lines{});
  EXPECT_EQ(lines_of(gzipped("")), Lines{});
  EXPECT_EQ(lines_of("\n"), Lines{""});
}

TEST_F(LineReading, OnlyLineFeedEndsALine) {
  const std::string line = "a\rb\u2028c\u0085d\te\ff\vg";
  EXPECT_EQ(lines_of(line + "\nh\n"), (Lines{line, "h"}));
}

TEST_F(LineReading, LinesSpanBuffers) {
  Lines expected;
  std::string bytes;
  for (int i = 0; i < 300; ++i) {
    expected.push_back(std::string(static_cast<size_t>(i) * 7, 'x') + "ß" + std::to_string(i));
    bytes += expected.back() + "\r\n";
  }
  EXPECT_EQ(lines_of(bytes), expected);
  EXPECT_EQ(lines_of(gzipped(bytes)), expected);
}

TEST_F(LineReading, OtherEncodingsAreRefusedWithFileLineAndCause) {
  EXPECT_PRED_FORMAT2(IsSubstring, "text.de:2: byte 0xFC", error_of("gut\nf\xFCr\n"));
  EXPECT_PRED_FORMAT2(IsSubstring, "Windows-1252", error_of("\x93Zitat\x94"));
  EXPECT_PRED_FORMAT2(IsSubstring, "text.de:1: byte 0xFF", error_of("\xFF"));
  EXPECT_PRED_FORMAT2(IsSubstring, "without a byte-order mark",
                      error_of(utf16_bytes(u"ab\n", false)));
  const std::string wide = utf16_bytes(u"\uFEFFa\n😀", false);
  for (const size_t cut : {1, 2, 3}) {
    EXPECT_PRED_FORMAT2(IsSubstring, "text.de:2: holds half a UTF-16 character",
                        error_of(wide.substr(0, wide.size() - cut)));
  }
}

TEST_F(LineReading, BrokenGzipIsRefused) {
  std::string bytes = gzipped("eins\nzwei\n");
  for (size_t size = 2; size < bytes.size(); ++size) {
    EXPECT_PRED_FORMAT2(IsSubstring, "cut short", error_of(bytes.substr(0, size)));
  }
  bytes[bytes.size() - 6] ^= 1;
  EXPECT_PRED_FORMAT2(IsSubstring, "damaged", error_of(bytes));
}

TEST_F(LineReading, LineLengthIsLimited) {
  const std::string longest(LineReader::kMaxLineBytes, 'x');
  EXPECT_EQ(lines_of("a\n" + longest + "\n").size(), 2);
  EXPECT_PRED_FORMAT2(IsSubstring, "text.de:2: the line is longer than 4 MiB",
                      error_of("a\n" + longest + "x\n"));
}

TEST_F(LineReading, MissingFilesAndFoldersAreNamed) {
  EXPECT_PRED_FORMAT2(IsSubstring, "absent: cannot be read",
                      test::input_error([&] { read_lines(folder / "absent"); }));
  EXPECT_PRED_FORMAT2(IsSubstring, "directory",
                      test::input_error([&] { read_lines(folder.path()); }));
}

TEST_F(LineReading, AlignedFilesMustHaveTheSameLength) {
  const auto two = folder.write("two", "a\nb\n");
  const auto three = folder.write("three", "a\nb\nc");
  LineReader first(two);
  EXPECT_EQ(read_aligned_lines({two, two}, first).at(1), (Lines{"a", "b"}));
  EXPECT_PRED_FORMAT2(IsSubstring, "two has 2 lines but " + three.string() + " has 3",
                      test::input_error([&] { read_aligned_lines({two, three}, first); }));
}

TEST_F(LineReading, TheCauseOfAnotherLengthIsNamed) {
  const auto error = [&](std::string_view other) {
    LineReader first(folder.write("one", "a\nb\nc\n"));
    return test::input_error([&] { read_aligned_lines({folder.write("two", other)}, first); });
  };
  EXPECT_PRED_FORMAT2(IsSubstring, "two, line 4, is blank", error("a\nb\nc\n \r\n"));
  EXPECT_PRED_FORMAT2(IsSubstring, "The last 2 lines of", error("a\nb\nc\n\n\n"));
  EXPECT_PRED_FORMAT2(IsSubstring, "two is line 2", error("a\n\nb\n\nc\n"));
  EXPECT_PRED_FORMAT2(IsSubstring, "two: line 1 holds a carriage return", error("a\rb\rc\r"));
  EXPECT_TRUE(error("a\nb\nc\nd\n\n").ends_with("line for line"));
  EXPECT_PRED_FORMAT2(IsSubstring, "end in CR alone",
                      error_of("a\r" + std::string(LineReader::kMaxLineBytes, 'x')));
}

TEST_F(LineReading, APipeGivesEachLineAsItArrives) {
  std::array<int, 2> ends{};
  ASSERT_EQ(pipe(ends.data()), 0);
  LineReader reader("/dev/fd/" + std::to_string(ends[0]));
  std::string line;
  EXPECT_FALSE(reader.ready());
  ASSERT_EQ(write(ends[1], "a\nb", 3), 3);
  EXPECT_TRUE(reader.ready());
  EXPECT_TRUE(reader.next(line));
  EXPECT_EQ(line, "a");
  EXPECT_FALSE(reader.ready());
  close(ends[1]);
  EXPECT_TRUE(reader.next(line));
  EXPECT_EQ(line, "b");
  EXPECT_FALSE(reader.next(line));
  close(ends[0]);
}

TEST(TextDecoding, BytesMayArriveOneAtATime) {
  const std::u16string wide = u"\uFEFFa😀ü\n";
  for (const std::string& bytes :
       {utf16_bytes(wide, false), utf16_bytes(wide, true), "\uFEFFa😀ü\n"s}) {
    Transcoder transcoder;
    std::string text;
    for (const char byte : bytes) transcoder.feed({&byte, 1}, text);
    EXPECT_EQ(text, "a😀ü\n");
    EXPECT_EQ(decode_text(bytes, "file"), text);
  }
}

TEST(TextDecoding, AWholeFileNamesTheLineOfItsFault) {
  EXPECT_PRED_FORMAT2(IsSubstring, "run.yaml:3: byte 0xE9",
                      test::input_error([] { decode_text("a\nb\ncaf\xE9\n", "run.yaml"); }));
}

TEST(Unicode, WhiteSpaceIsPythons) {
  EXPECT_EQ(split_words(" a\u00A0b\u2028\x1F"
                        "c\u200Bd "),
            (std::vector<std::string_view>{"a", "b", "c\u200Bd"}));
  EXPECT_TRUE(is_blank(" \t\u3000\u0085"));
  EXPECT_FALSE(is_blank(" ."));
}

}  // namespace
}  // namespace shflbw
