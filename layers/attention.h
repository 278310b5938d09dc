#pragma once

#include <shflbw/core/ops/attention.h>
#include <shflbw/layers/linear.h>

namespace shflbw {

/// Projected keys and values, each [B, S, width].
struct KeysAndValues {
  Variable keys;
  Variable values;

  /// Those of the i32 `sentences` only, without gradients.
  KeysAndValues select(const Tensor& sentences) const;
};

/// Query, key and value are separate matrices, so each gets a mask of its own.
class MultiHeadAttention final : public Module {
 public:
  MultiHeadAttention(int64_t width, int64_t heads, bool has_bias, float weight_dropout);

  /// In this layout an input serves as query, key and value without a conversion.
  Layout input_layout() const { return query_.input_layout(); }
  Layout memory_layout() const { return key_.input_layout(); }

  KeysAndValues project(const Variable& memory);

  /// Lets x [B, T, width] attend to each sentence's first `lengths` entries. `epilogue` follows the
  /// output projection.
  Variable forward(const Variable& x, const KeysAndValues& memory, const Tensor& lengths,
                   bool causal, const LayerEpilogue& epilogue);

  /// The same for translating: not causal, and without gradients.
  Variable read(const Variable& x, const KeysAndValues& memory, const Tensor& lengths,
                const LayerEpilogue& epilogue);

  /// Self-attention for one new token a row. Its keys and values join `pool`, and row r attends to
  /// the entries slots[r], the last of which is its own.
  Variable step(const Variable& x, KeyValuePool& pool, const Tensor& slots,
                const LayerEpilogue& epilogue);

 private:
  int64_t heads_;
  float weight_dropout_;
  Linear& query_;
  Linear& key_;
  Linear& value_;
  Linear& output_;
};

}  // namespace shflbw
