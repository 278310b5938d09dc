// Files that PyTorch and Python's safetensors wrote, whole and damaged.

#include <gmock/gmock.h>

#include <shflbw/core/io/weight_file.h>

#include "support/compare.h"
#include "support/files.h"

namespace shflbw {
namespace {

using namespace std::string_literals;
using ::testing::AllOf;
using ::testing::HasSubstr;

std::string torch_fixture(const std::string& name) {
  return test::file_bytes(test::fixture("torch") / name);
}

std::string parse_error(const std::string& bytes) {
  return test::input_error([&] { parse_weight_file(bytes); });
}

std::string with_header(const std::string& header, size_t data_bytes) {
  const uint64_t size = header.size();
  return std::string(reinterpret_cast<const char*>(&size), sizeof size) + header +
         std::string(data_bytes, '\0');
}

/// The older form around a pickle's opcodes, with one storage "0" of two floats.
std::string legacy_file(const std::string& opcodes) {
  return "\x80\x02\x8A\x0A\x6C\xFC\x9C\x46\xF9\x20\x6A\xA8\x50\x19.N.N."s + opcodes +
         ".]U\x01"
         "0a." +
         "\x02\0\0\0\0\0\0\0"s + std::string(8, '\0');
}

/// {"w": a vector in that storage}
std::string pickled_vector(int32_t offset, int32_t size, int32_t stride) {
  const auto integer = [](int32_t value) {
    return "J" + std::string(reinterpret_cast<const char*>(&value), sizeof value);
  };
  return "}U\x01wctorch._utils\n_rebuild_tensor\n((U\x07storagectorch\nFloatStorage\nU\x01"
         "0NNtQ" +
         integer(offset) + integer(size) + "\x85" + integer(stride) + "\x85tRs";
}

TEST(Safetensors, ReadsEveryTypeThatPythonWrites) {
  const Safetensors file = parse_safetensors(torch_fixture("expected.safetensors"));
  EXPECT_EQ(file.metadata.at("note"), "a \"b\"");
  EXPECT_EQ(file.tensors.at("i8").to_vector<int32_t>(), (std::vector{-128, 5}));
  EXPECT_EQ(file.tensors.at("flags").to_vector<uint8_t>(), (std::vector<uint8_t>{1, 0}));
  EXPECT_EQ(file.tensors.at("scalar").to_vector<int64_t>(), std::vector{int64_t{1} << 40});
  EXPECT_EQ(file.tensors.at("bf16").dtype(), DType::kBF16);
  EXPECT_EQ(file.tensors.at("f64").dtype(), DType::kF32);
  EXPECT_EQ(file.tensors.at("empty").shape(), (Shape{0, 4}));
  EXPECT_TRUE(test::identical(file.tensors.at("rows"), file.tensors.at("base").slice(2, 4)));
}

TEST(Safetensors, RefusesMalformedHeaders) {
  const auto error = [](const std::string& entry, size_t data_bytes) {
    return parse_error(with_header(R"({"w":)" + entry + "}", data_bytes));
  };
  const auto f32 = [](const std::string& shape, const std::string& range) {
    return R"({"dtype":"F32","shape":)" + shape + R"(,"data_offsets":)" + range + "}";
  };
  EXPECT_THAT(error(f32("[2]", "[0,4]"), 4), HasSubstr("takes 8 bytes"));
  EXPECT_THAT(error(f32("[1]", "[4,8]"), 8), HasSubstr("gap"));
  EXPECT_THAT(error(f32("[1]", "[0,4]"), 5), HasSubstr("follow the last tensor"));
  EXPECT_THAT(error(f32("[-1]", "[0,4]"), 4), HasSubstr("impossible shape"));
  EXPECT_THAT(error(f32("[4294967296,4294967296]", "[0,0]"), 0), HasSubstr("impossible shape"));
  EXPECT_THAT(error(f32("[1.5]", "[0,4]"), 4), HasSubstr("'w.shape' must be a list of whole"));
  EXPECT_THAT(error(R"({"dtype":"C64"})", 0), HasSubstr("unsupported type C64"));
  EXPECT_THAT(error("{}", 0), HasSubstr("'w' lacks 'dtype'"));
  EXPECT_THAT(error("{", 0), HasSubstr("not valid JSON"));
  EXPECT_THAT(error(std::string(100'000, '['), 0), HasSubstr("nested deeper"));
  EXPECT_THAT(parse_error("\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x7F{}"), HasSubstr("the limit is"));
}

TEST(Safetensors, AHeaderLengthThatLooksLikeAPickleIsNotOne) {
  EXPECT_TRUE(
      parse_weight_file(with_header("{}" + std::string(0x280 - 2, ' '), 0)).tensors.empty());
}

TEST(WeightFiles, MetadataOfOtherToolsIsNotTakenForOurs) {
  const Metadata theirs = {{"config", "{}"}, {"format_version", "2.1"}, {"licence", "MIT"}};
  EXPECT_EQ(
      parse_weight_file(serialize_safetensors({{}, theirs})).metadata,
      (Metadata{{"foreign.config", "{}"}, {"foreign.format_version", "2.1"}, {"licence", "MIT"}}));
}

TEST(WeightFiles, FailedDownloadsAreDiagnosed) {
  const test::TempDir dir;
  const auto error = [&](const std::string& bytes) {
    return test::input_error([&] { read_weight_file(dir.write("model.bin", bytes)); });
  };
  for (const char* name : {"expected.safetensors", "zip.pt", "legacy.pt"}) {
    const std::string whole = torch_fixture(name);
    for (const size_t size : {size_t{7}, size_t{40}, whole.size() / 2, whole.size() - 1}) {
      EXPECT_THAT(error(whole.substr(0, size)),
                  AllOf(HasSubstr("model.bin: "), HasSubstr("cut short")));
    }
  }
  EXPECT_THAT(error(""), HasSubstr("empty"));
  EXPECT_THAT(error("version https://git-lfs.github.com/spec/v1\n"), HasSubstr("git lfs pull"));
  EXPECT_THAT(error("\n\n<!DOCTYPE html><html>"), HasSubstr("HTML page"));
  EXPECT_THAT(error("model: {type: resnet}"), HasSubstr("not a weight file"));
}

TEST(TorchFile, EveryFormGivesPyTorchsTensors) {
  TensorMap expected = parse_safetensors(torch_fixture("expected.safetensors")).tensors;
  expected.erase("tied");
  for (const char* form :
       {"zip.pt", "legacy.pt", "checkpoint.pt", "protocol5.pt", "nested.pt", "deflated.pt"}) {
    SCOPED_TRACE(form);
    const WeightFile file = parse_weight_file(torch_fixture(form));
    EXPECT_EQ(file.aliases, (Metadata{{"tied", "base"}}));
    ASSERT_EQ(file.tensors.size(), expected.size());
    for (const auto& [name, tensor] : expected) {
      EXPECT_TRUE(test::identical(file.tensors.at(name), tensor)) << name;
    }
  }
  EXPECT_FALSE(std::filesystem::exists("made-by-unpickling"));
}

TEST(TorchFile, SeveralDictionariesAreJoined) {
  const WeightFile file = parse_weight_file(torch_fixture("two_parts.pt"));
  EXPECT_EQ(file.tensors.at("a.w").size(), 2);
  EXPECT_EQ(file.tensors.at("b.w").size(), 3);
}

TEST(TorchFile, SaysWhatItCannotRead) {
  EXPECT_THAT(parse_error(torch_fixture("whole_model.pt")), HasSubstr("model.state_dict()"));
  EXPECT_THAT(parse_error(torch_fixture("complex.pt")), HasSubstr("ComplexFloatStorage"));
  EXPECT_THAT(parse_error("\x80\x02}q\x01U\x01wNs."), HasSubstr("not written by torch.save"));
  std::string flipped = torch_fixture("zip.pt");
  flipped[flipped.find("transposed")] = 'T';
  EXPECT_THAT(parse_error(flipped), HasSubstr("checksum"));
}

TEST(TorchFile, ViewsAreCheckedAgainstTheirStorage) {
  EXPECT_EQ(parse_weight_file(legacy_file(pickled_vector(0, 2, 1))).tensors.at("w").size(), 2);
  EXPECT_THAT(parse_error(legacy_file(pickled_vector(1, 2, 1))), HasSubstr("past the end"));
  EXPECT_THAT(parse_error(legacy_file(pickled_vector(0, 2, 2))), HasSubstr("past the end"));
  EXPECT_THAT(parse_error(legacy_file(pickled_vector(1, 2, -1))), HasSubstr("malformed"));
  EXPECT_THAT(parse_error(legacy_file(pickled_vector(0, 1 << 30, 0))), HasSubstr("past the limit"));
}

TEST(TorchFile, DeepNestingIsRefused) {
  std::string opcodes;
  for (int level = 0; level < 1000; ++level) opcodes += "}U\x01k";
  opcodes += pickled_vector(0, 2, 1) + std::string(1000, 's');
  EXPECT_THAT(parse_error(legacy_file(opcodes)), HasSubstr("nested deeper"));
}

TEST(TorchFile, ReadsACheckpointOfPython2) {
  const auto path = test::real_data("weights/resnet20-12fca82f.th");
  if (!std::filesystem::exists(path)) GTEST_SKIP() << path << " is absent";
  const WeightFile file = read_weight_file(path);
  int64_t values = 0;
  for (const auto& [name, tensor] : file.tensors) values += tensor.size();
  EXPECT_EQ(file.tensors.size(), 97);
  EXPECT_EQ(values, 271'098);
}

}  // namespace
}  // namespace shflbw
