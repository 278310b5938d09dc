#pragma once

// The record of what imported weights were called, and the renaming in both directions.

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <shflbw/core/io/weight_file.h>

namespace shflbw {

/// Starts the name of all metadata and assets that belong to the record.
inline constexpr std::string_view kOriginPrefix = "origin";

/// A tensor of the source file: one or more of ours, stacked along the first axis.
struct OriginTensor {
  std::string name;
  Shape shape;
  std::vector<std::string> parts;
  Shape part_shape;
};

struct Origin {
  std::vector<OriginTensor> tensors;
  /// What the source held and no model of ours uses, such as `num_batches_tracked`.
  TensorMap unused;
};

std::optional<Origin> origin_of(const WeightFile& file);
void set_origin(WeightFile& file, const Origin& origin);

/// Both need a tied tensor under each of its names, and pass on what `origin` does not mention.
TensorMap to_origin_names(const TensorMap& ours, const Origin& origin);
TensorMap from_origin_names(const TensorMap& theirs, const Origin& origin);

}  // namespace shflbw
