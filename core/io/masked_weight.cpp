#include <algorithm>
#include <limits>

#include <shflbw/core/check.h>
#include <shflbw/core/io/base64.h>
#include <shflbw/core/io/int8_weight.h>
#include <shflbw/core/io/masked_weight.h>
#include <shflbw/core/sparse/sparse_matrix.h>

namespace shflbw {
namespace {

constexpr int64_t kMaxStoredVector = 1 << 16;
constexpr int64_t kMaxIndex = std::numeric_limits<int32_t>::max();

std::map<std::string, Json> describe_grouping(const Shape& shape, const Mask& mask) {
  return {
      {"shape", Json::shape(shape)}, {"pattern", to_string(mask.pattern)}, {"vector", mask.vector}};
}

/// A mask with its pattern and sizes, but no rows or kept columns yet.
Mask parse_grouping(const std::string& name, const JsonValue& description) {
  const Shape shape = description["shape"].integers();
  const int64_t count = checked_element_count(name, shape);
  if (shape.empty() || count == 0 || shape[0] > kMaxIndex || count / shape[0] > kMaxIndex) {
    fail_input("'{}' cannot be a pruned weight of shape {}", name, to_string(shape));
  }
  const std::string pattern_name = description["pattern"].text();
  const std::optional<Pattern> pattern = pattern_named(pattern_name);
  if (!pattern) fail_input("'{}' has the unknown pattern '{}'", name, pattern_name);
  const int64_t vector = description["vector"].integer();
  if (vector < 1 || vector > (has_sparse_kernel(*pattern) ? kMaxStoredVector : 1)) {
    fail_input("'{}' has vector size {}, which pattern {} cannot have", name, vector, pattern_name);
  }
  return {*pattern, shape[0], count / shape[0], vector};
}

template <class Index>
void check_row_order(const std::string& name, const std::vector<Index>& order, const Mask& mask) {
  if (std::ssize(order) != mask.groups() * mask.vector) {
    fail_input("'{}.rows' has {} entries, but {} rows in groups of {} need {}", name, order.size(),
               mask.rows, mask.vector, mask.groups() * mask.vector);
  }
  std::vector<bool> seen(mask.rows);
  for (int64_t position = 0; position < mask.rows; ++position) {
    const int64_t row = order[position];
    if (row < 0 || row >= mask.rows) {
      fail_input("'{}.rows' holds row {}, out of range for {} rows", name, row, mask.rows);
    }
    if (seen[row]) fail_input("'{}.rows' repeats row {}", name, row);
    seen[row] = true;
  }
  if (!std::all_of(order.begin() + mask.rows, order.end(), [](Index row) { return row == -1; })) {
    fail_input("'{}.rows' must pad its last group with -1", name);
  }
}

void check_offsets(const std::string& name, const SparseMatrix& matrix) {
  const std::vector<int32_t>& offsets = matrix.offsets;
  if (std::ssize(offsets) != matrix.groups() + 1) {
    fail_input("'{}.offsets' has {} entries, but {} groups need {}", name, offsets.size(),
               matrix.groups(), matrix.groups() + 1);
  }
  if (const auto fall = std::ranges::is_sorted_until(offsets); fall != offsets.end()) {
    fail_input("'{}.offsets' falls from {} to {}", name, fall[-1], *fall);
  }
  if (offsets.front() != 0 || offsets.back() != std::ssize(matrix.column_ids)) {
    fail_input("'{}.offsets' runs from {} to {}, but must run from 0 to {}, the number of vectors",
               name, offsets.front(), offsets.back(), matrix.column_ids.size());
  }
}

void check_columns(const std::string& name, const SparseMatrix& matrix) {
  for (int64_t group = 0; group < matrix.groups(); ++group) {
    int32_t previous = -1;
    for (int64_t at = matrix.offsets[group]; at < matrix.offsets[group + 1]; ++at) {
      const int32_t column = matrix.column_ids[at];
      if (column < 0 || column >= matrix.columns) {
        fail_input("'{}.columns' holds column {}, out of range for {} columns", name, column,
                   matrix.columns);
      }
      if (column <= previous) {
        fail_input("'{}.columns' must ascend, but in group {} column {} follows {}", name, group,
                   column, previous);
      }
      previous = column;
    }
  }
}

Tensor take_packed_part(const std::string& name, TensorMap& tensors) {
  const auto node = tensors.extract(name);
  if (node.empty()) fail_input("tensor '{}' of a packed weight is missing", name);
  return node.mapped();
}

std::vector<int32_t> take_indices(const std::string& name, TensorMap& tensors) {
  const Tensor indices = take_packed_part(name, tensors);
  if (indices.dtype() != DType::kI32 || indices.rank() != 1) {
    fail_input("'{}' must be a vector of i32, but is {} {}", name, to_string(indices.dtype()),
               to_string(indices.shape()));
  }
  return indices.to_vector<int32_t>();
}

[[noreturn]] void refuse_shared_name(const std::string& name) {
  fail_input("the name '{}' belongs to both a packed weight and an ordinary tensor", name);
}

void add_packed_part(const std::string& name, const Tensor& part, TensorMap& tensors) {
  if (!tensors.emplace(name, part).second) refuse_shared_name(name);
}

/// [G, K]: 1 where any row of a group is not zero.
std::vector<uint8_t> occupied_columns(const Tensor& weight, const Mask& mask) {
  const Tensor matrix = weight.cast(DType::kF32);
  std::vector<uint8_t> occupied(mask.groups() * mask.columns);
  for (int64_t position = 0; position < mask.rows; ++position) {
    const float* row = matrix.data() + mask.row_order[position] * mask.columns;
    uint8_t* flags = &occupied[position / mask.vector * mask.columns];
    for (int64_t column = 0; column < mask.columns; ++column) flags[column] |= row[column] != 0;
  }
  return occupied;
}

std::string pack_bits(const std::vector<uint8_t>& flags) {
  std::vector<uint8_t> bits(ceil_div(std::ssize(flags), 8));
  for (size_t at = 0; at < flags.size(); ++at) bits[at / 8] |= flags[at] << at % 8;
  return {bits.begin(), bits.end()};
}

/// Adds the kept vectors that hold only zeros to a mask of the occupied ones.
void add_kept_bits(const std::string& name, const std::string& bits, Mask& mask) {
  if (std::ssize(bits) != ceil_div(std::ssize(mask.keep), 8)) {
    fail_input("the mask of '{}' does not fit its shape", name);
  }
  for (size_t at = 0; at < mask.keep.size(); ++at) {
    const uint8_t kept = static_cast<uint8_t>(bits[at / 8]) >> at % 8 & 1;
    if (mask.keep[at] > kept) fail_input("'{}' holds values where its mask prunes", name);
    mask.keep[at] = kept;
  }
}

}  // namespace

Json store_packed(const std::string& name, const Tensor& weight, const Mask& mask,
                  const std::optional<Int8Rounding>& rounding, TensorMap& tensors) {
  const SparseMatrix matrix = SparseMatrix::pack(weight.cast(DType::kF32), mask);
  const Shape shape{std::ssize(matrix.column_ids), mask.vector};
  const Tensor values = rounding ? store_int8(name, matrix, *rounding, tensors)
                                 : Tensor::from(matrix.values, shape).cast(weight.dtype());
  add_packed_part(name + ".rows", Tensor::from(matrix.row_order), tensors);
  add_packed_part(name + ".offsets", Tensor::from(matrix.offsets), tensors);
  add_packed_part(name + ".columns", Tensor::from(matrix.column_ids), tensors);
  add_packed_part(name + ".values", values, tensors);
  return Json::sorted_object(describe_grouping(weight.shape(), mask));
}

PackedWeight load_packed(const std::string& name, const JsonValue& description,
                         const std::optional<Balance>& int8_balance, TensorMap& tensors,
                         MemoryBudget& budget) {
  const Mask grouping = parse_grouping(name, description);
  SparseMatrix matrix{grouping.pattern,
                      grouping.rows,
                      grouping.columns,
                      grouping.vector,
                      take_indices(name + ".rows", tensors),
                      take_indices(name + ".offsets", tensors),
                      take_indices(name + ".columns", tensors)};
  check_row_order(name, matrix.row_order, grouping);
  check_offsets(name, matrix);
  check_columns(name, matrix);
  Tensor values = take_packed_part(name + ".values", tensors);
  const Shape expected = {std::ssize(matrix.column_ids), matrix.vector};
  const Shape shape = description["shape"].integers();
  std::shared_ptr<const cpu::RoundedWeight> rounded;
  if (int8_balance && values.shape() == expected) {
    rounded = std::make_shared<cpu::RoundedWeight>(
        load_int8(name, values, shape, matrix.view(), *int8_balance, tensors));
    values = Tensor::from(cpu::restore_weight(matrix.view(), rounded->view()), expected);
  }
  if (!is_floating(values.dtype()) || values.shape() != expected) {
    fail_input("'{}.values' must be f32, f16 or bf16 {}, but is {} {}", name, to_string(expected),
               to_string(values.dtype()), to_string(values.shape()));
  }
  budget.spend(name, matrix.rows * matrix.columns * sizeof(float));
  matrix.values = values.cast(DType::kF32).to_vector();
  if (tensors.contains(name)) refuse_shared_name(name);
  return {std::move(matrix), shape, values.dtype(), rounded};
}

Json store_masked(const std::string& name, const Tensor& weight, const Mask& mask,
                  TensorMap& tensors) {
  const Tensor dense = SparseMatrix::pack(weight.cast(DType::kF32), mask).to_dense();
  tensors[name] = dense.reshape(weight.shape()).cast(weight.dtype());
  // Only what the zeros do not tell is written: an unstructured mask would fill the header.
  auto description = describe_grouping(weight.shape(), mask);
  if (mask.row_order != natural_row_order(mask.rows, mask.vector)) {
    description["rows"] = Json::shape(Shape(mask.row_order.begin(), mask.row_order.end()));
  }
  if (mask.keep != occupied_columns(dense, mask)) {
    description["keep"] = to_base64(pack_bits(mask.keep));
  }
  return Json::sorted_object(description);
}

Mask load_masked(const std::string& name, const JsonValue& description, const TensorMap& tensors) {
  Mask mask = parse_grouping(name, description);
  const auto weight = tensors.find(name);
  if (weight == tensors.end() || !is_floating(weight->second.dtype()) ||
      weight->second.shape() != description["shape"].integers()) {
    fail_input("the metadata has a mask for '{}', but no floating tensor of that name and shape",
               name);
  }
  mask.row_order = natural_row_order(mask.rows, mask.vector);
  if (description.has("rows")) {
    const std::vector<int64_t> order = description["rows"].integers();
    check_row_order(name, order, mask);
    mask.row_order.assign(order.begin(), order.end());
  }
  mask.keep = occupied_columns(weight->second, mask);
  if (description.has("keep")) {
    add_kept_bits(name, from_base64(description["keep"].text(), "the mask of " + name), mask);
  }
  return mask;
}

int64_t packed_bytes(const Mask& mask, DType dtype) {
  const int64_t vectors = std::ranges::count(mask.keep, 1);
  const int64_t indices = mask.groups() * mask.vector + mask.groups() + 1 + vectors;
  const int64_t scales = dtype == DType::kI8 ? mask.groups() * mask.vector : 0;
  return indices * size_of(DType::kI32) + scales * size_of(DType::kF32) +
         vectors * mask.vector * size_of(dtype);
}

}  // namespace shflbw
