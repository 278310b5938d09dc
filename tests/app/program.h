#pragma once

// Running the command line from a test.

#include <string>
#include <vector>

#include <sys/types.h>

#include <shflbw/core/io/json_value.h>

#include "support/files.h"

namespace shflbw::test {

using Arguments = std::vector<std::string>;

struct Outcome {
  /// The exit status, or minus the signal that ended the program.
  int status = 0;
  std::string out;
  std::string err;

  /// Standard output as JSON.
  JsonValue json() const { return JsonValue::parse(out, "the output"); }
};

/// Runs `shflbw ARGUMENTS` inside this process, with `input` on standard input.
Outcome run_shflbw(const Arguments& arguments, const std::string& input = "");

/// The built program as a child process, which is killed if it outlives this object.
class Program {
 public:
  explicit Program(const Arguments& arguments, const std::string& input = "");
  struct AddressLimit {
    int megabytes;
  };
  /// Under `ulimit -v`.
  Program(AddressLimit limit, const Arguments& arguments);
  enum class Transport : uint8_t { kMpi, kNcclStandIn };
  /// Under mpirun, on shared memory and the loopback interface.
  Program(int ranks, const Arguments& arguments, Transport transport = Transport::kMpi,
          const std::string& second_ranks_isa = "");
  static bool can_launch(Transport transport);
  ~Program();
  Program(const Program&) = delete;
  Program& operator=(const Program&) = delete;

  bool is_running();
  void send(int signal);
  void send_to_rank(int rank, int signal);
  Outcome wait();

 private:
  void start(Arguments words, const Arguments& arguments, const std::string& input);

  TempDir streams_;
  /// 0 once the child has been waited for.
  pid_t child_ = 0;
  int wait_status_ = 0;
  bool is_launcher_ = false;
};

}  // namespace shflbw::test
