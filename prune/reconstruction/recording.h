#pragma once

#include <map>
#include <vector>

#include <shflbw/core/tensor.h>

namespace shflbw::prune {

/// The sums that one layer gave before the cut, at the positions that were drawn. A value takes 16
/// bits, on a scale of its own for each output and call.
class Recording {
 public:
  /// The batch, the call's number in it, and how many positions the call had in all. A call that
  /// has another count now, as an expert's may, is not the one that was recorded.
  using Key = std::tuple<int64_t, int64_t, int64_t>;

  /// One allocation, so that the memory goes back to the system whole.
  void reserve(int64_t values) { codes_.reserve(values); }
  /// Host [positions, M].
  void add(const Key& key, const Tensor& sums);
  /// Undefined if there is no such call.
  Tensor sums(const Key& key) const;

 private:
  struct Call {
    size_t first_code = 0;
    int64_t positions = 0;
    /// [M].
    std::vector<float> lowest;
    std::vector<float> step;
  };

  std::map<Key, Call> calls_;
  std::vector<uint16_t> codes_;
};

}  // namespace shflbw::prune
