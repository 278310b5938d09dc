#pragma once

#include <string_view>

#include <shflbw/core/io/weight_file.h>

namespace shflbw {

/// Whether `bytes` start as a file of torch.save does: as a zip or tar archive, or a pickle.
bool is_torch_file(std::string_view bytes);

/// The weights of a state_dict, or of the one inside a training checkpoint. Names that share one
/// view of a storage come out tied. The checkpoint's other objects are skipped. `part` is as for
/// find_weights.
WeightFile parse_torch_file(std::string_view bytes, std::string& part);

}  // namespace shflbw
