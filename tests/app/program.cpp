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
  start({SHFLBW_PROGRAM}, arguments, input);
}

Program::Program(AddressLimit limit, const Arguments& arguments) {
  const std::string script = "ulimit -c 0 && ulimit -v " + std::to_string(1024 * limit.megabytes);
  start({"/bin/sh", "-c", script + " && exec \"$@\"", "sh", SHFLBW_PROGRAM}, arguments, "");
}

Program::Program(int ranks, const Arguments& arguments, Transport transport,
                 const std::string& second_ranks_isa)
    : is_launcher_(true) {
  // Each rank leaves its process id in a file.
  std::string wrapper = R"(rank=${OMPI_COMM_WORLD_RANK:-$PMI_RANK}; echo $$ > "$0/$rank"; )";
  if (!second_ranks_isa.empty())
    wrapper += "[ $rank != 1 ] || export SHFLBW_ISA=" + second_ranks_isa + "; ";
  wrapper += R"(exec "$@")";
  start({"/usr/bin/env", "OMPI_ALLOW_RUN_AS_ROOT=1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1",
         "OMPI_MCA_oob_tcp_if_include=lo", "OMPI_MCA_pml=ob1", "OMPI_MCA_btl=self,vader",
         "OMPI_MCA_btl_vader_single_copy_mechanism=none", "OMPI_MCA_rmaps_base_oversubscribe=1",
         "OMPI_MCA_hwloc_base_binding_policy=none", "OMPI_MCA_mpi_yield_when_idle=1",
         "OMPI_MCA_orte_tmpdir_base=" + streams_.path().string(),
         // The same under the names of Open MPI 5.
         "PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe",
         "PRTE_MCA_hwloc_default_binding_policy=none",
         "PRTE_MCA_prte_tmpdir_base=" + streams_.path().string(), SHFLBW_LAUNCHER, "-n",
         std::to_string(ranks), "/bin/sh", "-c", wrapper, streams_.path(),
         transport == Transport::kMpi ? SHFLBW_PROGRAM : SHFLBW_NCCL_PROGRAM},
        arguments, "");
}

bool Program::can_launch(Transport transport) {
  return std::filesystem::exists(SHFLBW_LAUNCHER) &&
         (transport == Transport::kMpi || std::filesystem::exists(SHFLBW_NCCL_PROGRAM));
}

void Program::start(Arguments words, const Arguments& arguments, const std::string& input) {
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  const auto redirect = [&](int descriptor, const std::filesystem::path& file, int mode) {
    posix_spawn_file_actions_addopen(&actions, descriptor, file.c_str(), mode, 0);
  };
  redirect(STDIN_FILENO, streams_.write("in", input), O_RDONLY);
  redirect(STDOUT_FILENO, streams_.write("out", ""), O_WRONLY);
  redirect(STDERR_FILENO, streams_.write("err", ""), O_WRONLY);

  words.insert(words.end(), arguments.begin(), arguments.end());
  std::vector<char*> argv;
  for (std::string& word : words) argv.push_back(word.data());
  argv.push_back(nullptr);
  const int error = posix_spawn(&child_, argv[0], &actions, nullptr, argv.data(), environ);
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) throw std::system_error(error, std::generic_category(), SHFLBW_PROGRAM);
}

Program::~Program() {
  send(is_launcher_ ? SIGTERM : SIGKILL);  // A launcher has its ranks to end.
  if (child_ != 0) waitpid(child_, nullptr, 0);
}

bool Program::is_running() {
  if (child_ != 0 && waitpid(child_, &wait_status_, WNOHANG) == child_) child_ = 0;
  return child_ != 0;
}

void Program::send(int signal) {
  if (is_running()) kill(child_, signal);
}

void Program::send_to_rank(int rank, int signal) {
  if (is_running()) kill(std::stoi(file_bytes(streams_ / std::to_string(rank))), signal);
}

Outcome Program::wait() {
  if (child_ != 0) waitpid(child_, &wait_status_, 0);
  child_ = 0;
  return {WIFEXITED(wait_status_) ? WEXITSTATUS(wait_status_) : -WTERMSIG(wait_status_),
          file_bytes(streams_ / "out"), file_bytes(streams_ / "err")};
}

}  // namespace shflbw::test
