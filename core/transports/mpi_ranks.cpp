// MPI's default error handler ends the whole job with the cause, so no call's status is checked.

#include <chrono>
#include <limits>
#include <numeric>
#include <thread>

#include <mpi.h>

#include <shflbw/core/check.h>
#include <shflbw/core/transports/mpi_ranks.h>

namespace shflbw {
namespace {

int mpi_count(int64_t count) {
  require(count <= std::numeric_limits<int>::max(), "{} items are too many for one MPI message",
          count);
  return static_cast<int>(count);
}

int ask_mpi(int (*question)(MPI_Comm, int*), MPI_Comm group) {
  int answer = 0;
  question(group, &answer);
  return answer;
}

class MpiRanks final : public Ranks {
 public:
  explicit MpiRanks(MPI_Comm group)
      : Ranks(ask_mpi(MPI_Comm_rank, group), ask_mpi(MPI_Comm_size, group)), group_(group) {}

  ~MpiRanks() override {
    if (group_ == MPI_COMM_WORLD) {
      MPI_Finalize();
    } else if (std::uncaught_exceptions() == 0) {  // Or the others may never join this call.
      MPI_Comm_free(&group_);
    }
  }

  void barrier() override {
    MPI_Request request = MPI_REQUEST_NULL;
    MPI_Ibarrier(group_, &request);
    for (int done = 0; MPI_Test(&request, &done, MPI_STATUS_IGNORE), done == 0;) {
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
    }
  }

  std::vector<double> sum(std::vector<double> values) override {
    MPI_Allreduce(MPI_IN_PLACE, values.data(), mpi_count(std::ssize(values)), MPI_DOUBLE, MPI_SUM,
                  group_);
    return values;
  }

  std::vector<std::string> gather(const std::string& own) override {
    const int length = mpi_count(std::ssize(own));
    std::vector<int> lengths(size());
    MPI_Allgather(&length, 1, MPI_INT, lengths.data(), 1, MPI_INT, group_);
    std::string joined(mpi_count(std::reduce(lengths.begin(), lengths.end(), int64_t{0})), '\0');
    std::vector<int> starts(size());
    std::exclusive_scan(lengths.begin(), lengths.end(), starts.begin(), 0);
    MPI_Allgatherv(own.data(), length, MPI_BYTE, joined.data(), lengths.data(), starts.data(),
                   MPI_BYTE, group_);
    std::vector<std::string> parts(size());
    for (int i = 0; i < size(); ++i) parts[i] = joined.substr(starts[i], lengths[i]);
    return parts;
  }

  void broadcast(const Tensor& tensor, int root) override {
    const Tensor host = tensor.to(Device::kCpu);
    MPI_Bcast(host.raw(), mpi_count(host.bytes()), MPI_BYTE, root, group_);
    if (tensor.device() != Device::kCpu) tensor.copy_from(host);
  }

  void start_sum(const Tensor& tensor) override {
    const Tensor& host = started_.emplace_back(tensor, tensor.to(Device::kCpu)).second;
    MPI_Iallreduce(MPI_IN_PLACE, host.data(), mpi_count(host.size()), MPI_FLOAT, MPI_SUM, group_,
                   &requests_.emplace_back());
  }

  void advance_sums() override {
    int done = 0;
    MPI_Testall(static_cast<int>(requests_.size()), requests_.data(), &done, MPI_STATUSES_IGNORE);
  }

  void finish_sums() override {
    MPI_Waitall(static_cast<int>(requests_.size()), requests_.data(), MPI_STATUSES_IGNORE);
    for (const auto& [tensor, host] : started_) {
      if (tensor.device() != Device::kCpu) tensor.copy_from(host);
    }
    requests_.clear();
    started_.clear();
  }

  std::unique_ptr<Ranks> split(int team) override {
    MPI_Comm members = MPI_COMM_NULL;
    MPI_Comm_split(group_, team, rank(), &members);
    return std::make_unique<MpiRanks>(members);
  }

 private:
  MPI_Comm group_;
  /// Each tensor that is being summed, and the same on the host.
  std::vector<std::pair<Tensor, Tensor>> started_;
  std::vector<MPI_Request> requests_;
};

}  // namespace

std::unique_ptr<Ranks> start_mpi() {
  int provided = 0;
  MPI_Init_thread(nullptr, nullptr, MPI_THREAD_FUNNELED, &provided);
  return std::make_unique<MpiRanks>(MPI_COMM_WORLD);
}

void abort_mpi(int status) {
  MPI_Abort(MPI_COMM_WORLD, status);
}

}  // namespace shflbw
