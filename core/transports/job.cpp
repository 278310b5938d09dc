#include <algorithm>
#include <array>
#include <chrono>
#include <cstdlib>
#include <ostream>
#include <thread>

#include <sched.h>
#include <unistd.h>

#include <shflbw/core/check.h>
#include <shflbw/core/cpu/quota.h>
#include <shflbw/core/transports/job.h>
#include <shflbw/core/transports/mpi_ranks.h>
#include <shflbw/core/transports/nccl_ranks.h>

#ifdef SHFLBW_WITH_CUDA
#include <shflbw/kernels/cuda/runtime.h>
#endif

namespace shflbw {
namespace {

/// The number of ranks as the launcher's environment gives it; 0 if it does not say.
long launched_size() {
  for (const char* name : {"OMPI_COMM_WORLD_SIZE", "PMI_SIZE"}) {
    if (const char* value = std::getenv(name)) return std::strtol(value, nullptr, 10);
  }
  if (std::getenv("PMIX_RANK") == nullptr) return 1;
  const char* tasks = std::getenv("SLURM_STEP_NUM_TASKS");
  return tasks == nullptr ? 0 : std::strtol(tasks, nullptr, 10);
}

std::string machine_name() {
  std::array<char, 256> name{};
  gethostname(name.data(), name.size() - 1);
  return name.data();
}

}  // namespace

void Job::join() {
  const long launched = launched_size();
  if (launched == 1) return;
#ifdef SHFLBW_WITH_MPI
  hosts_ = start_mpi();
  if (launched > hosts_->size()) {
    fail_input(
        "{} ranks were launched, but MPI connects only {}; use the launcher of the MPI library "
        "that shflbw was built with",
        launched, hosts_->size());
  }
#else
  fail_input(
      "this build has no MPI, so it cannot run under a launcher. Install MPI (on Debian, "
      "libopenmpi-dev and openmpi-bin), then configure and build again");
#endif
}

Ranks& Job::ranks() const {
  if (gpus_) return *gpus_;
  return hosts_ ? *hosts_ : single_process();
}

int Job::fair_thread_count() const {
  cpu_set_t cpus{};
  sched_getaffinity(0, sizeof cpus, &cpus);
  const std::string place = machine_name().append(reinterpret_cast<char*>(&cpus), sizeof cpus);
  const auto sharing = static_cast<int>(std::ranges::count(ranks().gather(place), place));
  const std::vector<std::string> machines = ranks().gather(machine_name());
  const auto neighbours = static_cast<int>(std::ranges::count(machines, machine_name()));
  if (neighbours == 1 || std::getenv("OMP_NUM_THREADS") != nullptr) return 0;
  // A launcher's ranks stay in its control group, so all on a machine share one quota.
  const int processors = std::max(1, CPU_COUNT(&cpus) / sharing);
  return cpu::fair_thread_count(processors * neighbours, cpu::cpu_quota(), neighbours);
}

Device Job::take_device(std::string_view name) {
  if (ranks().size() == 1) return choose_device(name);
  const std::string machine = machine_name();
#ifdef SHFLBW_WITH_CUDA
  const std::vector<std::string> machines = ranks().gather(machine);
  const auto local_rank = std::count(machines.begin(), machines.begin() + ranks().rank(), machine);
  // A scheduler may show each rank only its own GPU.
  if (const int gpus = name == "cpu" ? 0 : cuda::device_count(); gpus > 0) {
    cuda::select_device(static_cast<int>(local_rank % gpus));
  }
#endif
  const Device device = choose_device(name);
  const std::string first = ranks().gather(std::string(to_string(device))).front();
  if (first != to_string(device)) {
    fail_input("the device on {} is {}, but that of rank 0 is {}; choose one with --device",
               machine, to_string(device), first);
  }
#ifdef SHFLBW_NCCL_DEVICE
  if (device == Device::SHFLBW_NCCL_DEVICE) gpus_ = with_nccl(hosts_, device, machine);
#endif
  return device;
}

void Job::fail(std::string_view message, [[maybe_unused]] int status, std::ostream& log) const {
  if (ranks().is_first()) {
    log << fmt::format("error: {}\n", message) << std::flush;
  } else {
    // Most faults meet every rank. The first then ends the job, and the message appears once.
    std::this_thread::sleep_for(std::chrono::seconds(2));
    log << fmt::format("error: rank {}: {}\n", ranks().rank(), message) << std::flush;
  }
#ifdef SHFLBW_WITH_MPI
  if (ranks().size() > 1) abort_mpi(status);
#endif
}

}  // namespace shflbw
