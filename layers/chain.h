#pragma once

// A model's blocks as a chain, so that a cut can run one block without those before it.

#include <functional>
#include <vector>

#include <shflbw/layers/module.h>

namespace shflbw {

using ChainBlock = std::function<Variable(size_t index, const Variable& x)>;

/// block(count - 1, ... block(1, block(0, x))). Under a ChainCache it skips the blocks that the
/// cache has passed, so a block must do nothing but return its result. Give `whole` if the chain is
/// all of that module's forward pass; `block` must then stay valid for as long as the module does.
Variable run_chain(Variable x, size_t count, const ChainBlock& block,
                   const Module* whole = nullptr);

/// While one exists, the output of each block that this thread runs without a ChainCache passes
/// through its function.
class ChainTap {
 public:
  using Function = std::function<Variable(const Variable& output)>;

  explicit ChainTap(Function function);
  ~ChainTap();
  ChainTap(const ChainTap&) = delete;
  ChainTap& operator=(const ChainTap&) = delete;

  static Variable apply(const Variable& output);

 private:
  static const ChainTap*& current();

  Function function_;
  const ChainTap* outer_;
};

/// How far each chain of a model has come on one batch, and its value there.
class ChainCache {
 public:
  explicit ChainCache(const Module& model) : model_(&model) {}

  /// Runs the model's `forward` pass from where the last one left the chains. If the model is a
  /// single chain, it may do without `forward`, and so without loading the batch. The cache does
  /// not grow beyond `most_bytes`.
  void run(const std::function<void()>& forward, int64_t most_bytes);
  /// A layer that is about to change has run, so this pass keeps nothing more.
  void stop_keeping() { is_keeping_ = false; }
  int64_t bytes() const;

 private:
  friend Variable run_chain(Variable x, size_t count, const ChainBlock& block, const Module* whole);

  struct Place {
    size_t blocks_done = 0;
    Tensor value;
  };

  Variable continue_chain(Variable x, size_t count, const ChainBlock& block);

  const Module* model_;
  /// In the order in which the chains start.
  std::vector<Place> places_;
  /// Runs the rest of a model that is a single chain.
  std::function<void()> resume_;
  size_t next_chain_ = 0;
  int64_t most_bytes_ = 0;
  bool is_keeping_ = false;
};

}  // namespace shflbw
