#include <algorithm>
#include <array>
#include <exception>

#include <nccl.h>

#include <shflbw/core/check.h>
#include <shflbw/core/transports/nccl_ranks.h>
#include <shflbw/kernels/cuda/runtime.h>

namespace shflbw {
namespace {

void check_nccl(ncclResult_t status, const char* what) {
  if (status == ncclSuccess) return;
  throw std::runtime_error(
      fmt::format("{} failed: {}; NCCL_DEBUG=WARN tells more", what, ncclGetErrorString(status)));
}

/// NCCL has a stream of its own, so that sums overlap the rest of the backward pass.
class NcclRanks final : public Ranks {
 public:
  NcclRanks(std::shared_ptr<Ranks> hosts, Device device)
      : Ranks(hosts->rank(), hosts->size()), hosts_(std::move(hosts)), device_(device) {
    ncclUniqueId id{};
    if (is_first()) check_nccl(ncclGetUniqueId(&id), "ncclGetUniqueId");
    hosts_->gather({id.internal, sizeof id.internal}).front().copy(id.internal, sizeof id.internal);
    cuda::check(cudaStreamCreateWithFlags(&transfers_, cudaStreamNonBlocking), "creating a stream");
    cuda::check(cudaEventCreateWithFlags(&handover_, cudaEventDisableTiming), "creating an event");
    check_nccl(ncclCommInitRank(&group_, size(), id, rank()), "ncclCommInitRank");
  }

  ~NcclRanks() override {
    if (std::uncaught_exceptions() > 0) {
      ncclCommAbort(group_);  // The others may never finish what is under way.
    } else {
      cudaStreamSynchronize(transfers_);
      ncclCommDestroy(group_);
    }
    cudaEventDestroy(handover_);
    cudaStreamDestroy(transfers_);
  }

  void barrier() override { hosts_->barrier(); }
  std::vector<double> sum(std::vector<double> values) override {
    return hosts_->sum(std::move(values));
  }
  std::vector<std::string> gather(const std::string& own) override { return hosts_->gather(own); }

  void broadcast(const Tensor& tensor, int root) override {
    if (tensor.device() != device_) {
      hosts_->broadcast(tensor, root);
      return;
    }
    hand_over(compute_, transfers_);
    check_nccl(ncclBroadcast(tensor.raw(), tensor.raw(), tensor.bytes(), ncclUint8, root, group_,
                             transfers_),
               "ncclBroadcast");
    hand_over(transfers_, compute_);
  }

  void start_sum(const Tensor& tensor) override {
    if (tensor.device() != device_) {
      hosts_->start_sum(tensor);
      return;
    }
    hand_over(compute_, transfers_);
    check_nccl(ncclAllReduce(tensor.data(), tensor.data(), tensor.size(), ncclFloat32, ncclSum,
                             group_, transfers_),
               "ncclAllReduce");
    started_.push_back(tensor);
  }

  void advance_sums() override { hosts_->advance_sums(); }

  void finish_sums() override {
    if (!started_.empty()) hand_over(transfers_, compute_);
    started_.clear();
    hosts_->finish_sums();
  }

  std::unique_ptr<Ranks> split(int team) override {
    return std::make_unique<NcclRanks>(hosts_->split(team), device_);
  }

 private:
  /// What `to` is given from now on waits for what `from` has been given so far.
  void hand_over(cudaStream_t from, cudaStream_t to) {
    cuda::check(cudaEventRecord(handover_, from), "recording an event");
    cuda::check(cudaStreamWaitEvent(to, handover_, 0), "waiting for an event");
  }

  std::shared_ptr<Ranks> hosts_;
  Device device_;
  cudaStream_t compute_ = cuda::stream();
  cudaStream_t transfers_ = nullptr;
  cudaEvent_t handover_ = nullptr;
  ncclComm_t group_ = nullptr;
  /// Keeps the memory from being reused while NCCL's stream may be at it.
  std::vector<Tensor> started_;
};

void require_own_gpus(Ranks& ranks, const std::string& machine) {
  cuda::stream();  // Makes the selected GPU this thread's.
  int index = 0;
  std::array<char, 64> bus{};
  cuda::check(cudaGetDevice(&index), "finding the GPU");
  cuda::check(cudaDeviceGetPCIBusId(bus.data(), bus.size(), index), "finding the GPU's bus");
  const std::vector<std::string> gpus = ranks.gather(fmt::format("{} of {}", bus.data(), machine));
  for (int rank = 0; rank < ranks.size(); ++rank) {
    const auto first = std::ranges::find(gpus, gpus[rank]) - gpus.begin();
    if (first == rank) continue;
    fail_input(
        "ranks {} and {} would share the GPU {}; start one rank for each GPU, or add --device cpu",
        first, rank, gpus[rank]);
  }
}

}  // namespace

std::unique_ptr<Ranks> with_nccl(std::shared_ptr<Ranks> hosts, Device device,
                                 const std::string& machine) {
  require_own_gpus(*hosts, machine);
  return std::make_unique<NcclRanks>(std::move(hosts), device);
}

}  // namespace shflbw
