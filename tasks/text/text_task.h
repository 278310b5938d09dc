#pragma once

#include <shflbw/tasks/task.h>

namespace shflbw {

/// The Transformer and GNMT, on parallel text.
ModelFamily text_family();

}  // namespace shflbw
