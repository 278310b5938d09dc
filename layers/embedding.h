#pragma once

#include <memory>

#include <shflbw/core/ops/indexing.h>
#include <shflbw/layers/module.h>

namespace shflbw {

class Embedding final : public Module {
 public:
  /// `table` is [vocabulary, width], and may be shared with other embeddings and an output layer.
  explicit Embedding(std::shared_ptr<Weight> table)
      : table_(add_parameter("weight", std::move(table))) {
    table_.mark_as_table();
  }

  /// See embedding().
  Variable forward(const Tensor& ids, float scale = 1, const Tensor& positions = {}) const {
    return embedding(table_.variable(), ids, scale, positions);
  }

 private:
  Weight& table_;
};

}  // namespace shflbw
