// The table of model families.

#include <shflbw/tasks/image/image_task.h>
#include <shflbw/tasks/task.h>
#include <shflbw/tasks/text/text_task.h>

namespace shflbw {

std::vector<ModelFamily> model_families() {
  return {image_family(), text_family()};
}

}  // namespace shflbw
