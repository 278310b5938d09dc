#pragma once

#include <shflbw/tasks/task.h>

namespace shflbw {

/// Image classification with ResNets.
ModelFamily image_family();

}  // namespace shflbw
