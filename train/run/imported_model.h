#pragma once

#include <memory>
#include <string>

#include <shflbw/tasks/config/config.h>
#include <shflbw/tasks/model.h>

namespace shflbw {

/// The model that a run's `config` describes, on the host, with the result of import_weights.
/// `source` names those weights in errors.
std::unique_ptr<Model> imported_model(const WeightFile& weights, const std::string& source,
                                      const Config& config, std::ostream& log);

}  // namespace shflbw
