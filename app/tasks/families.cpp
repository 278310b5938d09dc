// The table of model families.

#include <shflbw/app/tasks/task.h>

namespace shflbw {

std::vector<ModelFamily> model_families() {
  return {
      // Images
      // Text
  };
}

}  // namespace shflbw
