#pragma once

#include <iosfwd>
#include <memory>
#include <string_view>

#include <shflbw/core/collectives.h>

namespace shflbw {

/// This process's part in what `mpirun` or `srun` started. Until join(), and without a launcher, it
/// is a single process and MPI is never started.
class Job {
 public:
  /// Throws an InputError if several ranks were launched and this build cannot connect them.
  void join();
  Ranks& ranks() const;

  /// This rank's share of the processors and the CPU quota of its machine; 0 if it is alone there.
  int fair_thread_count() const;
  /// Like choose_device, but each rank of a machine gets a GPU of its own. Changes ranks().
  Device take_device(std::string_view name);

  /// Prints the error. If there are other ranks, ends them all and does not return.
  void fail(std::string_view message, int status, std::ostream& log) const;

 private:
  std::shared_ptr<Ranks> hosts_;
  /// The same ranks with NCCL, if they compute on GPUs.
  std::unique_ptr<Ranks> gpus_;
};

}  // namespace shflbw
