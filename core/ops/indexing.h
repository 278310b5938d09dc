#pragma once

// Ops that move values without changing them much.

#include <shflbw/core/autograd.h>

namespace shflbw {

Variable reshape(const Variable& x, Shape shape);

/// Joins [..., A] and [..., B] into [..., A + B].
Variable concatenate(const Variable& a, const Variable& b);

/// scale * table[id] for i32 ids [...] and a table [V, D], as [..., D]. With `positions` [T, D],
/// the ids are [B, T] and each gains the row of its place in the sentence.
Variable embedding(const Variable& table, const Tensor& ids, float scale = 1,
                   const Tensor& positions = {});

/// Converts to a PackedKernel::input_layout, unless the tensor has it.
Tensor to_input_layout(Layout layout, const Tensor& tensor);

/// In the order of a plain tensor. What a GPU's packed kernel left in 16 bits keeps that type.
Tensor in_row_order(const Tensor& tensor);

/// The entries of an f32 or i32 tensor's first axis that the i32 `indices` name. The result
/// is in row order.
Tensor take_rows(const Tensor& source, const Tensor& indices);

/// Throws if a host tensor of ids leaves [low, high). Ids on a device are trusted: reading them
/// back would stall it.
void require_ids_within(const Tensor& ids, int64_t low, int64_t high);

}  // namespace shflbw
