#include <iostream>

#include <unistd.h>

#include <shflbw/app/cli/command.h>

int main(int argc, char** argv) {
  const bool on_terminal = isatty(STDERR_FILENO) != 0;
  return shflbw::run_command_line({argv + 1, argv + argc},
                                  {std::cin, std::cout, std::cerr, on_terminal});
}
