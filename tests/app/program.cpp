#include "program.h"

#include <csignal>
#include <sstream>
#include <system_error>

#include <fcntl.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <shflbw/app/cli/command.h>

namespace shflbw::test {

Outcome run_shflbw(const Arguments& arguments, const std::string& input) {
  std::istringstream in(input);
  std::ostringstream out;
  std::ostringstream err;
  const int status = run_command_line(arguments, {in, out, err});
  return {status, out.str(), err.str()};
}

Program::Program(const Arguments& arguments, const std::string& input) {
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  const auto redirect = [&](int descriptor, const std::filesystem::path& file, int mode) {
    posix_spawn_file_actions_addopen(&actions, descriptor, file.c_str(), mode, 0);
  };
  redirect(STDIN_FILENO, streams_.write("in", input), O_RDONLY);
  redirect(STDOUT_FILENO, streams_.write("out", ""), O_WRONLY);
  redirect(STDERR_FILENO, streams_.write("err", ""), O_WRONLY);

  Arguments words = {SHFLBW_PROGRAM};
  words.insert(words.end(), arguments.begin(), arguments.end());
  std::vector<char*> argv;
  for (std::string& word : words) argv.push_back(word.data());
  argv.push_back(nullptr);
  const int error = posix_spawn(&child_, argv[0], &actions, nullptr, argv.data(), environ);
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) throw std::system_error(error, std::generic_category(), SHFLBW_PROGRAM);
}

Program::~Program() {
  send(SIGKILL);
  if (child_ != 0) waitpid(child_, nullptr, 0);
}

bool Program::is_running() {
  if (child_ != 0 && waitpid(child_, &wait_status_, WNOHANG) == child_) child_ = 0;
  return child_ != 0;
}

void Program::send(int signal) {
  if (is_running()) kill(child_, signal);
}

Outcome Program::wait() {
  if (child_ != 0) waitpid(child_, &wait_status_, 0);
  child_ = 0;
  return {WIFEXITED(wait_status_) ? WEXITSTATUS(wait_status_) : -WTERMSIG(wait_status_),
          file_bytes(streams_ / "out"), file_bytes(streams_ / "err")};
}

}  // namespace shflbw::test
