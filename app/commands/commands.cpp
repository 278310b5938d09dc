// The table of commands. Each is one file in this folder, which defines its make function.

#include <shflbw/app/cli/command.h>

namespace shflbw {

// Training
// Images
// Text
// Weight files
// Speed

std::vector<CommandEntry> all_commands() {
  return {
      // Training
      // Images
      // Text
      // Weight files
      // Speed
  };
}

}  // namespace shflbw
