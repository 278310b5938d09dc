// What device code calls: barriers, shuffles, memory accesses and the tensor-core instructions. The
// lane maps are those of the PTX ISA, with g = lane / 4 and t = lane % 4.

#include <cstring>

#include <cuda_bf16.h>
#include <cuda_fp16.h>

#include <shflbw/kernels/cuda/launch.cuh>
#include <shflbw/kernels/cuda/ptx.cuh>

#include "block.h"
#include "device_memory.h"
#include "emulator.h"
#include "stream.h"

namespace shflbw::emulator {
namespace {

using Kind = Traffic::Kind;

void require_architecture(int lowest, const char* instruction) {
  if (settings().architecture < lowest) {
    fault("illegal instruction: {} on sm_{}", instruction, settings().architecture);
  }
}

template <class T>
T& operands_of(const Block::Operands& lanes, int lane) {
  return *static_cast<T*>(lanes[lane]);
}

SharedMemory::Actor whole_warp() {
  return {Block::current().warp(), SharedMemory::kAllLanes};
}

/// The value of every bit pattern, by NVIDIA's own conversions.
const float* values_of(DType type) {
  static const std::vector<float> table = [] {
    std::vector<float> values(2 << 16);
    for (int bits = 0; bits < 1 << 16; ++bits) {
      values[bits] = __half2float(__half_raw{static_cast<uint16_t>(bits)});
      values[(1 << 16) + bits] = __bfloat162float(__nv_bfloat16_raw{static_cast<uint16_t>(bits)});
    }
    return values;
  }();
  return table.data() + (type == DType::kF16 ? 0 : 1 << 16);
}

struct Shuffle {
  float value;
  int distance;
  float result;
};

void execute_shuffle(const Block::Operands& lanes) {
  for (int lane = 0; lane < kLanes; ++lane) {
    auto& own = operands_of<Shuffle>(lanes, lane);
    own.result = operands_of<Shuffle>(lanes, lane ^ own.distance).value;
  }
}

struct MatrixLoad {
  const void* row;
  uint32_t* fragment;
};

void execute_ldmatrix(const Block::Operands& lanes) {
  uint16_t matrices[4][8][8];
  for (int lane = 0; lane < kLanes; ++lane) {
    Block::current().shared().read(whole_warp(), matrices[lane / 8][lane % 8],
                                   operands_of<MatrixLoad>(lanes, lane).row, 16);
  }
  for (int lane = 0; lane < kLanes; ++lane) {
    uint32_t* fragment = operands_of<MatrixLoad>(lanes, lane).fragment;
    const int g = lane / 4;
    const int t = lane % 4;
    for (int j = 0; j < 4; ++j) {
      fragment[j] = matrices[j][2 * t][g] | (uint32_t{matrices[j][2 * t + 1][g]} << 16);
    }
    if (settings().swaps_ldmatrix_registers) std::swap(fragment[1], fragment[2]);
  }
}

struct Mma {
  int depth;
  DType type;
  float* sums;
  const uint32_t* a;
  const uint32_t* b;
};

void execute_mma(const Block::Operands& lanes) {
  const int depth = operands_of<Mma>(lanes, 0).depth;
  const float* values = values_of(operands_of<Mma>(lanes, 0).type);
  const auto element = [&](const uint32_t* registers, int i) {
    return values[(registers[i / 2] >> (i % 2 * 16)) & 0xffff];
  };
  float a[16][16];
  float b[16][8];
  for (int lane = 0; lane < kLanes; ++lane) {
    const auto& own = operands_of<Mma>(lanes, lane);
    const int g = lane / 4;
    const int t = lane % 4;
    for (int i = 0; i < depth / 2; ++i) {
      a[g + 8 * (i / 2 % 2)][2 * t + i % 2 + 8 * (i / 4)] = element(own.a, i);
    }
    for (int i = 0; i < depth / 4; ++i) b[2 * t + i % 2 + 8 * (i / 2)][g] = element(own.b, i);
  }
  float product[16][8] = {};
  for (int m = 0; m < 16; ++m) {
    for (int k = 0; k < depth; ++k) {
      for (int n = 0; n < 8; ++n) product[m][n] += a[m][k] * b[k][n];
    }
  }
  for (int lane = 0; lane < kLanes; ++lane) {
    float* sums = operands_of<Mma>(lanes, lane).sums;
    for (int i = 0; i < 4; ++i) sums[i] += product[lane / 4 + 8 * (i / 2)][2 * (lane % 4) + i % 2];
  }
  counters().multiply_adds += 16 * 8 * depth;
}

// In a WMMA fragment here, lane L has half L % 2 of the stored row L / 2.

struct WmmaAccess {
  const char* address;
  int stride_bytes;
  float* fragment;
};

const WmmaAccess& checked_access(const Block::Operands& lanes, int lane) {
  const auto& own = operands_of<WmmaAccess>(lanes, lane);
  const auto& first = operands_of<WmmaAccess>(lanes, 0);
  if (own.address != first.address || own.stride_bytes != first.stride_bytes) {
    fault("wmma: the lanes disagree on the address or the stride");
  }
  if (reinterpret_cast<uintptr_t>(own.address) % 32 != 0 || own.stride_bytes % 32 != 0) {
    fault("wmma: the address or the stride is not a multiple of 32 bytes");
  }
  return own;
}

void execute_wmma_load(const Block::Operands& lanes) {
  for (int lane = 0; lane < kLanes; ++lane) {
    const WmmaAccess& own = checked_access(lanes, lane);
    uint16_t halves[8];
    Block::current().shared().read(whole_warp(), halves,
                                   own.address + lane / 2 * own.stride_bytes + lane % 2 * 16, 16);
    for (int i = 0; i < 8; ++i) own.fragment[i] = cuda::widen(halves[i], DType::kF16);
  }
}

void execute_wmma_store(const Block::Operands& lanes) {
  for (int lane = 0; lane < kLanes; ++lane) {
    const WmmaAccess& own = checked_access(lanes, lane);
    char* target = const_cast<char*>(own.address) + lane / 2 * own.stride_bytes + lane % 2 * 32;
    Block::current().shared().write(whole_warp(), target, own.fragment, 16);
    Block::current().shared().write(whole_warp(), target + 16, own.fragment + 4, 16);
  }
}

struct WmmaProduct {
  float* sums;
  const float* a;
  const float* b;
};

void execute_wmma_product(const Block::Operands& lanes) {
  for (int m = 0; m < 16; ++m) {
    for (int k = 0; k < 16; ++k) {
      const float a = operands_of<WmmaProduct>(lanes, 2 * k + m / 8).a[m % 8];
      for (int half = 0; half < 2; ++half) {
        float* sums = operands_of<WmmaProduct>(lanes, 2 * m + half).sums;
        const float* b = operands_of<WmmaProduct>(lanes, 2 * k + half).b;
        for (int n = 0; n < 8; ++n) sums[n] += a * b[n];
      }
    }
  }
  counters().multiply_adds += 16 * 16 * 16;
}

}  // namespace

void read_shared(void* value, const void* address, int bytes) {
  Block& block = Block::current();
  block.shared().read(block.actor(), value, address, bytes);
  block.traffic().record(Kind::kSharedRead, block.thread(), address, bytes);
}

void write_shared(void* address, const void* value, int bytes) {
  Block& block = Block::current();
  block.shared().write(block.actor(), address, value, bytes);
  block.traffic().record(Kind::kSharedWrite, block.thread(), address, bytes);
}

void read_global(void* value, const void* address, int bytes, bool is_valid) {
  Block& block = Block::current();
  block.traffic().record(Kind::kGlobalRead, block.thread(), is_valid ? address : nullptr, bytes);
  if (!is_valid) return;
  require_device_range(address, bytes, bytes, "a load");
  note_access(address, /*is_write=*/false);
  std::memcpy(value, address, bytes);
}

void write_global(void* address, const void* value, int bytes) {
  require_device_range(address, bytes, bytes, "a store");
  note_access(address, /*is_write=*/true);
  Block::current().note_store();
  std::memcpy(address, value, bytes);
}

void wait_for_copy_groups(int pending) {
  require_architecture(80, "cp.async.wait_group");
  if (settings().skips_waits) return;
  Block& block = Block::current();
  Block::Copies& copies = block.copies();
  std::erase_if(copies.pending, [&](const Block::Copy& copy) {
    if (copy.group >= copies.committed_groups - pending) return false;
    constexpr char kZeros[16] = {};
    block.shared().end_copy(block.actor(), copy.target,
                            copy.source != nullptr ? copy.source : kZeros, 16);
    return true;
  });
}

void mma(int depth, DType type, float* sums, const uint32_t* a, const uint32_t* b) {
  require_architecture(depth == 16 ? 80 : 75, depth == 16 ? "mma.m16n8k16" : "mma.m16n8k8");
  Mma operands{depth, type, sums, a, b};
  Block::current().execute_as_warp(execute_mma, &operands);
}

}  // namespace shflbw::emulator

namespace shflbw::cuda {

using emulator::Block;

char* shared_memory() {
  return Block::current().shared().data();
}

float widen(uint16_t bits, DType type) {
  return emulator::values_of(type)[bits];
}

uint16_t narrow(float value, DType type) {
  return type == DType::kF16 ? __half_raw(__float2half_rn(value)).x
                             : __nv_bfloat16_raw(__float2bfloat16_rn(value)).x;
}

void copy_async(void* shared, const void* global, bool is_valid) {
  emulator::require_architecture(80, "cp.async");
  emulator::require_device_range(global, 16, 16, "cp.async");
  Block& block = Block::current();
  const void* source = is_valid ? global : nullptr;
  if (is_valid) emulator::note_access(global, /*is_write=*/false);
  block.shared().begin_copy(block.actor(), shared, 16);
  block.copies().pending.push_back({shared, source, block.copies().committed_groups});
  block.traffic().record(emulator::Kind::kGlobalRead, block.thread(), source, 16);
  block.traffic().record(emulator::Kind::kSharedWrite, block.thread(), shared, 16);
}

void commit_copies() {
  emulator::require_architecture(80, "cp.async.commit_group");
  ++Block::current().copies().committed_groups;
}

void load_transposed(uint32_t (&fragment)[4], const void* row) {
  emulator::require_architecture(75, "ldmatrix");
  Block& block = Block::current();
  block.traffic().record(emulator::Kind::kMatrixRead, block.thread(), row, 16);
  emulator::MatrixLoad operands{row, fragment};
  block.execute_as_warp(emulator::execute_ldmatrix, &operands);
}

void wmma_clear(WmmaSums& sums) {
  sums = {};
}

void wmma_load(WmmaFragment& operand, const void* shared, int stride) {
  emulator::WmmaAccess operands{static_cast<const char*>(shared), 2 * stride, operand.opaque};
  Block::current().execute_as_warp(emulator::execute_wmma_load, &operands);
}

void wmma_multiply(WmmaSums& sums, const WmmaA& a, const WmmaB& b) {
  emulator::WmmaProduct operands{sums.opaque, a.opaque, b.opaque};
  Block::current().execute_as_warp(emulator::execute_wmma_product, &operands);
}

void wmma_store(float* shared, const WmmaSums& sums, int stride) {
  WmmaSums stored = sums;
  emulator::WmmaAccess operands{reinterpret_cast<char*>(shared), 4 * stride, stored.opaque};
  Block::current().execute_as_warp(emulator::execute_wmma_store, &operands);
}

}  // namespace shflbw::cuda

// NOLINTBEGIN(readability-identifier-naming): these are CUDA's names.

void __syncthreads() {
  shflbw::emulator::Block::current().barrier();
}

void __syncwarp() {
  using shflbw::emulator::Block;
  Block::current().execute_as_warp(
      [](const Block::Operands&) {
        Block::current().shared().pass_warp_barrier(Block::current().warp());
      },
      nullptr);
}

float __shfl_xor_sync(unsigned lanes, float value, int distance) {
  using namespace shflbw::emulator;
  if (lanes != 0xffffffffU || distance < 0 || distance >= kLanes) {
    fault("only shuffles of a whole warp are emulated");
  }
  Shuffle operands{value, distance, 0};
  Block::current().execute_as_warp(execute_shuffle, &operands);
  return operands.result;
}

void __threadfence() {
  shflbw::emulator::Block::current().fence();
}

unsigned atomicInc(unsigned* counter, unsigned last) {
  using namespace shflbw::emulator;
  // Our kernels count only to tell other blocks that their stores are complete.
  if (Block::current().has_unfenced_stores())
    fault("a block signals before a fence for its stores");
  const auto before = shflbw::cuda::load_global<unsigned>(counter);
  shflbw::cuda::store_global(counter, before >= last ? 0 : before + 1);
  return before;
}

void __trap() {
  shflbw::emulator::fault("a kernel trapped");
}

// NOLINTEND(readability-identifier-naming)
