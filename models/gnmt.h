#pragma once

#include <memory>

#include <shflbw/models/seq2seq.h>

namespace shflbw {

/// The defaults are GNMT v2.
struct GnmtConfig {
  int64_t vocabulary = 32320;
  int64_t width = 1024;
  /// LSTM layers on each side, at least 2.
  int64_t layers = 4;
  float dropout = 0.2F;
  /// Weights start uniform in +-init_range, and embeddings in +-embedding_init_range.
  double init_range = 0.1;
  double embedding_init_range = 0.1;
};

/// Tensor names are those of NVIDIA's implementation.
std::unique_ptr<Seq2Seq> make_gnmt(const GnmtConfig& config);

}  // namespace shflbw
