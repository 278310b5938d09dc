#include <algorithm>
#include <cstring>

#include <shflbw/prune/reconstruction/rounds.h>
#include <shflbw/prune/stop_check.h>

namespace shflbw::prune {
namespace {

constexpr int64_t kUndefinedRank = -1;

std::string encode_findings(const Findings& findings) {
  std::string bytes;
  const auto put = [&](int64_t number) {
    bytes.append(reinterpret_cast<const char*>(&number), sizeof number);
  };
  for (const Tensor& tensor : findings) {
    put(tensor.defined() ? tensor.rank() : kUndefinedRank);
    if (!tensor.defined()) continue;
    std::ranges::for_each(tensor.shape(), put);
    put(static_cast<int64_t>(tensor.dtype()));
    bytes.append(static_cast<const char*>(tensor.raw()), tensor.bytes());
  }
  return bytes;
}

Findings decode_findings(std::string_view bytes) {
  const auto read = [&](void* target, size_t size) {
    if (size > 0) std::memcpy(target, bytes.data(), size);
    bytes.remove_prefix(size);
  };
  const auto get = [&] {
    int64_t number = 0;
    read(&number, sizeof number);
    return number;
  };
  Findings findings;
  while (!bytes.empty()) {
    Tensor& tensor = findings.emplace_back();
    const int64_t rank = get();
    if (rank == kUndefinedRank) continue;
    Shape shape(rank);
    std::ranges::generate(shape, get);
    tensor = Tensor::empty(shape, Device::kCpu, static_cast<DType>(get()));
    read(tensor.raw(), tensor.bytes());
  }
  return findings;
}

}  // namespace

void in_rounds(Ranks& ranks, int64_t first, int64_t end,
               const std::function<Findings(int64_t batch)>& work,
               const std::function<void(int64_t batch, const Findings& findings)>& take) {
  for (int64_t start = first; start < end; start += ranks.size()) {
    StopCheck::poll();
    if (ranks.size() == 1) {
      take(start, work(start));
      continue;
    }
    const int64_t stop = std::min(start + ranks.size(), end);
    std::string own;
    for (int64_t batch = start; batch < stop; ++batch) {
      if (batch % ranks.size() == ranks.rank()) own = encode_findings(work(batch));
    }
    const std::vector<std::string> all = ranks.gather(own);
    for (int64_t batch = start; batch < stop; ++batch)
      take(batch, decode_findings(all[batch % ranks.size()]));
  }
}

Findings from_first_rank(Ranks& ranks, const std::function<Findings()>& work) {
  Findings result;
  in_rounds(
      ranks, 0, 1, [&](int64_t /*batch*/) { return work(); },
      [&](int64_t /*batch*/, const Findings& findings) { result = findings; });
  return result;
}

}  // namespace shflbw::prune
