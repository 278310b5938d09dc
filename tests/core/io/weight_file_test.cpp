#include <algorithm>
#include <random>

#include <gmock/gmock.h>

#include <shflbw/core/io/masked_weight.h>
#include <shflbw/core/io/origin.h>
#include <shflbw/core/io/weight_file.h>
#include <shflbw/core/sparse/sparse_matrix.h>

#include "support/compare.h"
#include "support/files.h"

namespace shflbw {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;

/// Small whole numbers, which every floating type holds exactly. Zeros are among them.
Tensor whole_numbers(const Shape& shape, std::mt19937& random) {
  std::vector<float> values(element_count(shape));
  for (float& value : values) value = static_cast<float>(random() % 5) - 2;
  return Tensor::from(values, shape);
}

void add_masked(WeightFile& file, const std::string& name, const Shape& shape, Pattern pattern,
                int64_t vector, std::mt19937& random) {
  Mask mask{pattern, shape[0], element_count(shape) / shape[0], vector,
            natural_row_order(shape[0], vector)};
  if (pattern == Pattern::kShflBw) {
    std::shuffle(mask.row_order.begin(), mask.row_order.begin() + mask.rows, random);
  }
  mask.keep.resize(mask.groups() * mask.columns);
  for (uint8_t& kept : mask.keep) kept = random() % 4 == 0;
  file.tensors[name] =
      SparseMatrix::pack(whole_numbers(shape, random), mask).to_dense().reshape(shape);
  file.masks[name] = mask;
}

WeightFile sample_file(unsigned seed) {
  std::mt19937 random(seed);
  const auto extent = [&] { return static_cast<int64_t>(1 + random() % 20); };
  WeightFile file;
  add_masked(file, "conv", {extent(), extent(), 3, 3}, Pattern::kShflBw, 8, random);
  add_masked(file, "narrow", {extent(), 1}, Pattern::kVector, 8, random);
  add_masked(file, "embed", {extent(), extent()}, Pattern::kUnstructured, 1, random);
  file.tensors["bias"] = whole_numbers({extent()}, random);
  file.tensors["steps"] = Tensor::from(std::vector<int64_t>{7}, {});
  file.aliases["output"] = "embed";
  file.metadata["classes"] = "<script> a\"b \\ é\n";
  file.assets["pieces"] = std::string("\0\xFF\x80 bytes", 9);
  return file;
}

void expect_same_file(const WeightFile& actual, const WeightFile& expected, DType dtype) {
  ASSERT_EQ(actual.tensors.size(), expected.tensors.size());
  for (const auto& [name, tensor] : expected.tensors) {
    EXPECT_TRUE(test::identical(actual.tensors.at(name),
                                is_floating(tensor.dtype()) ? tensor.cast(dtype) : tensor))
        << name;
  }
  EXPECT_TRUE(actual.masks == expected.masks);
  EXPECT_EQ(actual.aliases, expected.aliases);
  EXPECT_EQ(actual.metadata, expected.metadata);
  EXPECT_EQ(actual.assets, expected.assets);
}

class WeightFileTest : public ::testing::Test {
 protected:
  Safetensors stored(const WeightFile& file, WeightFormat format) {
    write_weight_file(model_path, file, {format});
    return read_safetensors(model_path);
  }

  test::TempDir scratch;
  std::filesystem::path model_path = scratch / "model.safetensors";
};

TEST_F(WeightFileTest, EveryFormatAndTypeRoundTripsExactly) {
  for (unsigned seed = 0; seed < 8; ++seed) {
    const WeightFile file = sample_file(seed);
    for (const WeightFormat format : {WeightFormat::kSparse, WeightFormat::kDense}) {
      for (const DType dtype : {DType::kF32, DType::kF16, DType::kBF16}) {
        write_weight_file(model_path, file, {format, dtype});
        expect_same_file(read_weight_file(model_path), file, dtype);
      }
    }
  }
}

TEST_F(WeightFileTest, SparseStoresATiedTensorOnceAndDenseUnderEachName) {
  const WeightFile file = sample_file(1);
  const TensorMap sparse = stored(file, WeightFormat::kSparse).tensors;
  int64_t bytes = 0;
  for (const auto& [name, part] : sparse) bytes += name.starts_with("conv.") ? part.bytes() : 0;
  EXPECT_EQ(bytes, packed_bytes(file.masks.at("conv"), DType::kF32));
  EXPECT_EQ(sparse.size(), 3 * 4 + 2);

  const TensorMap dense = stored(file, WeightFormat::kDense).tensors;
  EXPECT_EQ(dense.size(), 6);
  EXPECT_TRUE(test::identical(dense.at("output"), file.tensors.at("embed")));
}

TEST_F(WeightFileTest, DenseReturnsToTheImportedNames) {
  WeightFile file = sample_file(2);
  std::mt19937 random(1);
  add_masked(file, "q", {9, 4}, Pattern::kShflBw, 8, random);
  add_masked(file, "k", {9, 4}, Pattern::kShflBw, 8, random);
  const Shape embed = file.tensors.at("embed").shape();
  set_origin(file, {{{"in_proj", {18, 4}, {"q", "k"}, {9, 4}}, {"head", embed, {"output"}, embed}},
                    {{"version", Tensor::from(std::vector{3.0F})}}});

  const TensorMap dense = stored(file, WeightFormat::kDense).tensors;
  EXPECT_TRUE(test::identical(dense.at("in_proj").slice(9, 18), file.tensors.at("k")));
  EXPECT_TRUE(test::identical(dense.at("head"), file.tensors.at("embed")));
  EXPECT_EQ(dense.at("version").item(), 3);
  EXPECT_FALSE(dense.contains("q") || dense.contains("embed") || dense.contains("output"));
  expect_same_file(read_weight_file(model_path), file, DType::kF32);
}

TEST_F(WeightFileTest, ACheckpointBecomesAModel) {
  WeightFile checkpoint = sample_file(3);
  checkpoint.tensors["training.moment"] = checkpoint.tensors.at("conv");
  checkpoint.masks["training.moment"] = checkpoint.masks.at("conv");
  checkpoint.metadata["training.step"] = "5";
  drop_training_state(checkpoint);
  expect_same_file(checkpoint, sample_file(3), DType::kF32);
}

TEST_F(WeightFileTest, AValueThatF16CannotHoldIsRefused) {
  const WeightFile file{.tensors = {{"variance", Tensor::from(std::vector{1e5F})}}};
  EXPECT_THAT(
      test::input_error([&] { write_weight_file(model_path, file, {.dtype = DType::kF16}); }),
      AllOf(HasSubstr("'variance'"), HasSubstr("bf16")));
  EXPECT_FALSE(std::filesystem::exists(model_path));
}

/// 3 x 4 in groups of two rows: {2, 0} keep columns 1 and 3, and {1} keeps column 0.
Safetensors packed_by_hand() {
  return {{{"w.rows", Tensor::from(std::vector{2, 0, 1, -1})},
           {"w.offsets", Tensor::from(std::vector{0, 2, 3})},
           {"w.columns", Tensor::from(std::vector{1, 3, 0})},
           {"w.values", Tensor::from(std::vector<float>{1, 2, 3, 4, 5, 0}, {3, 2})}},
          {{"format_version", "1"},
           {"packed", R"({"w":{"shape":[3,4],"pattern":"shfl-bw","vector":2}})"}}};
}

std::string load_error(const Safetensors& content) {
  return test::input_error([&] { parse_weight_file(serialize_safetensors(content)); });
}

TEST(PackedWeight, FollowsTheDocumentedLayout) {
  const WeightFile file = parse_weight_file(serialize_safetensors(packed_by_hand()));
  EXPECT_EQ(file.tensors.at("w").to_vector(),
            (std::vector<float>{0, 2, 0, 4, 5, 0, 0, 0, 0, 1, 0, 3}));
}

TEST(PackedWeight, BadIndicesAreRefused) {
  const auto error = [](const std::string& name, const std::vector<int32_t>& indices) {
    Safetensors content = packed_by_hand();
    content.tensors[name] = Tensor::from(indices);
    return load_error(content);
  };
  EXPECT_THAT(error("w.rows", {3, 0, 1, -1}), HasSubstr("row 3, out of range"));
  EXPECT_THAT(error("w.rows", {2, -1, 1, 0}), HasSubstr("row -1, out of range"));
  EXPECT_THAT(error("w.rows", {2, 0, 0, -1}), HasSubstr("repeats row 0"));
  EXPECT_THAT(error("w.rows", {2, 0, 1, 1}), HasSubstr("pad"));
  EXPECT_THAT(error("w.rows", {2, 0, 1}), HasSubstr("has 3 entries"));
  EXPECT_THAT(error("w.offsets", {0, 4, 3}), HasSubstr("falls from 4 to 3"));
  EXPECT_THAT(error("w.offsets", {0, 2, 4}), HasSubstr("must run from 0 to 3"));
  EXPECT_THAT(error("w.offsets", {0, 3}), HasSubstr("has 2 entries"));
  EXPECT_THAT(error("w.columns", {1, 4, 0}), HasSubstr("column 4, out of range"));
  EXPECT_THAT(error("w.columns", {1, 1, 0}), HasSubstr("must ascend"));
  EXPECT_THAT(error("w.values", {1, 2}), HasSubstr("must be f32, f16 or bf16 [3, 2]"));
}

TEST(PackedWeight, BadMetadataIsRefused) {
  const auto error = [](const std::string& key, const std::string& value) {
    Safetensors content = packed_by_hand();
    content.metadata[key] = value;
    return load_error(content);
  };
  const auto packed = [&](const std::string& name, const std::string& shape, int vector) {
    return error("packed", "{\"" + name + R"(":{"pattern":"vector","shape":)" + shape +
                               R"(,"vector":)" + std::to_string(vector) + "}}");
  };
  EXPECT_THAT(error("format_version", "5"), HasSubstr("5 is newer than this build"));
  EXPECT_THAT(error("format_version", "one"), HasSubstr("not a version"));
  EXPECT_THAT(error("aliases", R"({"a":"b"})"), HasSubstr("not a tensor"));
  EXPECT_THAT(packed("v", "[3,4]", 2), HasSubstr("'v.rows' of a packed weight is missing"));
  EXPECT_THAT(packed("w", "[3,4]", 0), HasSubstr("vector size 0"));
  EXPECT_THAT(packed("w", "[3,2000000000]", 2), HasSubstr("past the limit"));
}

}  // namespace
}  // namespace shflbw
