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

/// Puts the network's own values for the tensors `names` into `weights`, in place of any there.
void take_tensors_from(const Module& network, const std::vector<std::string>& names,
                       WeightFile& weights);

/// load_state, with one line in place of a list if the weights are of quite another model.
void load_imported(Module& network, const WeightFile& weights, const std::string& source);

}  // namespace shflbw
