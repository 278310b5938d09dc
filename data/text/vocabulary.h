#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <unordered_map>
#include <utility>
#include <vector>

namespace shflbw {

/// Pieces numbered from 0. A piece that is listed twice encodes as its last number.
class Vocabulary {
 public:
  explicit Vocabulary(std::vector<std::string> pieces) : pieces_(std::move(pieces)) {
    for (std::int32_t id = 0; id < size(); ++id) ids_[pieces_[id]] = id;
  }

  std::int64_t size() const { return std::ssize(pieces_); }
  const std::string& piece(std::int32_t id) const { return pieces_.at(id); }
  std::int32_t id(std::string_view piece, std::int32_t fallback) const {
    const auto found = ids_.find(std::string(piece));
    return found == ids_.end() ? fallback : found->second;
  }

 private:
  std::vector<std::string> pieces_;
  std::unordered_map<std::string, std::int32_t> ids_;
};

}  // namespace shflbw
