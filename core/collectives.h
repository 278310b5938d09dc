#pragma once

#include <memory>
#include <string>
#include <vector>

#include <shflbw/core/tensor.h>

namespace shflbw {

/// Processes that work together. Unless it says otherwise, a function must be called by all of
/// them, in the same order and with tensors of the same size.
class Ranks {
 public:
  Ranks(int rank, int size) : rank_(rank), size_(size) {}
  virtual ~Ranks() = default;
  Ranks(const Ranks&) = delete;
  Ranks& operator=(const Ranks&) = delete;

  int rank() const { return rank_; }
  int size() const { return size_; }
  bool is_first() const { return rank_ == 0; }

  /// Sleeps while it waits, so it suits long waits.
  virtual void barrier() = 0;
  /// Entry by entry. Counts stay exact up to 2^53.
  virtual std::vector<double> sum(std::vector<double> values) = 0;
  /// Every rank's bytes, in the order of the ranks.
  virtual std::vector<std::string> gather(const std::string& own) = 0;
  /// Overwrites a tensor of any type and device with that of the rank `root`.
  virtual void broadcast(const Tensor& tensor, int root) = 0;

  /// Starts to replace an f32 tensor by its sum over the ranks. Leave it alone until finish_sums().
  virtual void start_sum(const Tensor& tensor) = 0;
  /// Moves the started sums along without waiting. A rank calls it as often as it likes.
  virtual void advance_sums() {}
  virtual void finish_sums() = 0;

  /// The ranks that give the same `team`, in their present order.
  virtual std::unique_ptr<Ranks> split(int team) = 0;

 private:
  int rank_;
  int size_;
};

/// A process on its own, for which every collective is trivial.
Ranks& single_process();

/// The rank that does each job, such that the ranks' costs come out about equal.
std::vector<int> assign_jobs(const std::vector<int64_t>& costs, int ranks);

}  // namespace shflbw
