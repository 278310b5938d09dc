#pragma once

#include <string>

#include <shflbw/app/cli/command.h>
#include <shflbw/tasks/import/foreign_weights.h>
#include <shflbw/tasks/import/hub_cache.h>

namespace shflbw {

/// The argument that names a command's weights, and --part.
inline void add_weight_input(Options& options, WeightSource& source, const std::string& name,
                             const std::string& help) {
  options.add(name, source.path, help).required();
  options
      .add("--part", source.part,
           "Which of a checkpoint's sets of weights to take, such as its EMA")
      .value_name("KEY");
}

}  // namespace shflbw
