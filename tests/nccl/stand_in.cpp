// NCCL and the few CUDA calls around it, on host memory and MPI, for a machine with two GPUs.
//
// A collective only queues, as the real one does. The queue runs when the compute stream waits for
// it, after the ranks have compared their calls. Any misuse ends the job with status 3.

#include <algorithm>
#include <cstdio>
#include <cstring>
#include <functional>
#include <string>
#include <vector>

#include <fmt/core.h>
#include <mpi.h>
#include <nccl.h>

#include <shflbw/kernels/cuda/runtime.h>

// The names are NVIDIA's.
// NOLINTBEGIN(readability-identifier-naming)

struct ncclComm {
  MPI_Comm members = MPI_COMM_NULL;
  int calls = 0;
};

struct CUstream_st {
  struct Call {
    ncclComm* group;
    std::string description;
    std::function<void()> run;
  };

  std::vector<Call> queue;
  /// Whether it has waited for the compute stream since its last call.
  bool has_inputs = false;
};

struct CUevent_st {
  CUstream_st* recorded_on = nullptr;
};

namespace {

CUstream_st compute_stream;
int selected_gpu = -1;

void insist(bool holds, const std::string& rule) {
  if (holds) return;
  fmt::print(stderr, "NCCL stand-in: {}\n", rule);
  MPI_Abort(MPI_COMM_WORLD, 3);
}

void insist_all_do(const ncclComm& group, std::string call) {
  constexpr int kLongest = 256;
  std::string firsts = call;
  firsts.resize(kLongest, ' ');
  call.resize(kLongest, ' ');
  MPI_Bcast(firsts.data(), kLongest, MPI_CHAR, 0, group.members);
  insist(call == firsts, "the ranks make different calls:\n" + firsts + "\n" + call);
}

ncclResult_t enqueue(ncclComm* group, CUstream_st* stream, const std::string& call,
                     std::function<void()> run) {
  insist(stream->has_inputs, call + " does not wait for the compute stream");
  stream->has_inputs = false;
  stream->queue.push_back({group, fmt::format("{}: {}", ++group->calls, call), std::move(run)});
  return ncclSuccess;
}

void drain(CUstream_st& stream) {
  for (const CUstream_st::Call& call : stream.queue) {
    insist_all_do(*call.group, fmt::format("{}, among {}", call.description, stream.queue.size()));
    call.run();
  }
  stream.queue.clear();
}

int rank_in(MPI_Comm group) {
  int rank = 0;
  MPI_Comm_rank(group, &rank);
  return rank;
}

}  // namespace

namespace shflbw::cuda {

void check(cudaError_t status, const char* what) {
  insist(status == cudaSuccess, what);
}

int device_count() {
  return 2;
}

void select_device(int index) {
  selected_gpu = index;
}

cudaStream_t stream() {
  insist(selected_gpu >= 0, "a GPU is used before one is selected");
  return &compute_stream;
}

}  // namespace shflbw::cuda

cudaError_t cudaGetDevice(int* device) {
  *device = selected_gpu;
  return cudaSuccess;
}

cudaError_t cudaDeviceGetPCIBusId(char* pciBusId, int len, int device) {
  std::snprintf(pciBusId, len, "0000:%02x:00.0", device);
  return cudaSuccess;
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* pStream, unsigned /*flags*/) {
  *pStream = new CUstream_st;
  return cudaSuccess;
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  insist(stream->queue.empty(), "the compute stream never waited for a collective");
  return cudaSuccess;
}

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  delete stream;
  return cudaSuccess;
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned /*flags*/) {
  *event = new CUevent_st;
  return cudaSuccess;
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  event->recorded_on = stream;
  return cudaSuccess;
}

cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned /*flags*/) {
  insist(event->recorded_on != nullptr, "a stream waits for an event that was never recorded");
  if (stream == &compute_stream) drain(*event->recorded_on);
  if (event->recorded_on == &compute_stream) stream->has_inputs = true;
  return cudaSuccess;
}

cudaError_t cudaEventDestroy(cudaEvent_t event) {
  delete event;
  return cudaSuccess;
}

const char* ncclGetErrorString(ncclResult_t /*result*/) {
  return "an error of the stand-in";
}

ncclResult_t ncclGetUniqueId(ncclUniqueId* uniqueId) {
  const int maker = 1 + rank_in(MPI_COMM_WORLD);
  std::memcpy(uniqueId->internal, &maker, sizeof maker);
  return ncclSuccess;
}

// Teams are set up at the same time, so all ranks of the job come here together.
ncclResult_t ncclCommInitRank(ncclComm_t* comm, int nranks, ncclUniqueId commId, int rank) {
  int maker = 0;
  std::memcpy(&maker, commId.internal, sizeof maker);
  *comm = new ncclComm;
  MPI_Comm_split(MPI_COMM_WORLD, maker, rank, &(*comm)->members);
  int size = 0;
  MPI_Comm_size((*comm)->members, &size);
  insist(maker > 0 && size == nranks && rank_in((*comm)->members) == rank,
         "the ranks of a communicator do not share one id");
  return ncclSuccess;
}

ncclResult_t ncclAllReduce(const void* sendbuff, void* recvbuff, size_t count,
                           ncclDataType_t datatype, ncclRedOp_t op, ncclComm_t comm,
                           cudaStream_t stream) {
  insist(sendbuff == recvbuff && datatype == ncclFloat32 && op == ncclSum, "an unknown all-reduce");
  return enqueue(comm, stream, fmt::format("all-reduce of {}", count), [=] {
    MPI_Allreduce(MPI_IN_PLACE, recvbuff, static_cast<int>(count), MPI_FLOAT, MPI_SUM,
                  comm->members);
  });
}

ncclResult_t ncclBroadcast(const void* sendbuff, void* recvbuff, size_t count,
                           ncclDataType_t datatype, int root, ncclComm_t comm,
                           cudaStream_t stream) {
  insist(sendbuff == recvbuff && datatype == ncclUint8, "an unknown broadcast");
  return enqueue(comm, stream, fmt::format("broadcast of {} from {}", count, root), [=] {
    MPI_Bcast(recvbuff, static_cast<int>(count), MPI_BYTE, root, comm->members);
  });
}

ncclResult_t ncclCommDestroy(ncclComm_t comm) {
  insist_all_do(*comm, fmt::format("destroy after {} calls", comm->calls));
  if (rank_in(MPI_COMM_WORLD) == 0)
    fmt::print(stderr, "NCCL stand-in: {} calls agreed\n", comm->calls);
  MPI_Comm_free(&comm->members);
  return ncclCommAbort(comm);
}

ncclResult_t ncclCommAbort(ncclComm_t comm) {
  delete comm;
  return ncclSuccess;
}

// NOLINTEND(readability-identifier-naming)
