#pragma once

namespace shflbw::cpu {

/// Whether a limit on the address space, such as `ulimit -v`, leaves room for what oneDNN allocates
/// by itself. It does not check those allocations, and crashes if one fails.
bool has_spare_address_space();

}  // namespace shflbw::cpu
