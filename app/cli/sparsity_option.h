#pragma once

#include <string>

namespace shflbw {

/// Reads --sparsity as a config's is read: 0.75 or 75%, with the same advice on 85 and 0,85.
double parse_sparsity_option(const std::string& text);

}  // namespace shflbw
