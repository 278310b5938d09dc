// The table of model families.

#include <shflbw/app/tasks/image_task.h>
#include <shflbw/app/tasks/task.h>
#include <shflbw/app/tasks/text_task.h>

namespace shflbw {

std::vector<ModelFamily> model_families() {
  return {image_family(), text_family()};
}

}  // namespace shflbw
