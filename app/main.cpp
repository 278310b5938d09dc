#include <iostream>

#include <unistd.h>

#include <shflbw/app/cli/command.h>

int main(int argc, char** argv) {
  // Lets std::cin tell how much input is waiting, which `translate` forms its batches by.
  std::ios::sync_with_stdio(false);
  const bool on_terminal = isatty(STDERR_FILENO) != 0;
  return shflbw::run_command_line({argv + 1, argv + argc},
                                  {std::cin, std::cout, std::cerr, on_terminal});
}
