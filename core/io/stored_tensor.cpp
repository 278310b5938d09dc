#include <algorithm>
#include <array>
#include <cstring>

#include <shflbw/core/check.h>
#include <shflbw/core/io/stored_tensor.h>

namespace shflbw {
namespace {

constexpr size_t kMaxStoredRank = 16;
constexpr int64_t kMaxStoredElements = int64_t{1} << 36;
constexpr uint64_t kFreeBytes = 256 << 20;
constexpr uint64_t kMaxGrowth = 1000;

template <class Stored, class Loaded = Stored>
void decode_as(const char* source, void* target, int64_t count) {
  for (int64_t i = 0; i < count; ++i) {
    Stored value;
    std::memcpy(&value, source + i * sizeof value, sizeof value);
    // NOLINTNEXTLINE(bugprone-signed-char-misuse): I8 holds numbers
    static_cast<Loaded*>(target)[i] = static_cast<Loaded>(value);
  }
}

constexpr std::array<StoredType, 14> kStoredTypes = {{
    {"F32", "FloatStorage", 4, DType::kF32, decode_as<uint32_t>},
    {"F16", "HalfStorage", 2, DType::kF16, decode_as<uint16_t>},
    {"BF16", "BFloat16Storage", 2, DType::kBF16, decode_as<uint16_t>},
    {"I32", "IntStorage", 4, DType::kI32, decode_as<int32_t>},
    {"I64", "LongStorage", 8, DType::kI64, decode_as<int64_t>},
    {"U8", "ByteStorage", 1, DType::kU8, decode_as<uint8_t>},
    {"F64", "DoubleStorage", 8, DType::kF32, decode_as<double, float>},
    {"I16", "ShortStorage", 2, DType::kI32, decode_as<std::int16_t, int32_t>},
    {"I8", "CharStorage", 1, DType::kI32, decode_as<std::int8_t, int32_t>},
    {"BOOL", "BoolStorage", 1, DType::kU8, decode_as<uint8_t>},
    {"U16", "uint16", 2, DType::kI32, decode_as<uint16_t, int32_t>},
    {"U32", "uint32", 4, DType::kI64, decode_as<uint32_t, int64_t>},
    {"U64", "uint64", 8, DType::kI64, decode_as<int64_t>},
    {"I8", "CharStorage", 1, DType::kI8, decode_as<uint8_t>},
}};

}  // namespace

std::span<const StoredType> stored_types() {
  return kStoredTypes;
}

int64_t checked_element_count(std::string_view name, const Shape& shape) {
  if (shape.size() > kMaxStoredRank) {
    fail_input("tensor '{}' has {} dimensions; the limit is {}", name, shape.size(),
               kMaxStoredRank);
  }
  int64_t span = 1;
  for (const int64_t extent : shape) {
    if (extent < 0 || extent > kMaxStoredElements / span) {
      fail_input("tensor '{}' has the impossible shape {}", name, to_string(shape));
    }
    span *= std::max<int64_t>(extent, 1);
  }
  return element_count(shape);
}

MemoryBudget::MemoryBudget(size_t file_bytes) : limit_(kFreeBytes + kMaxGrowth * file_bytes) {}

void MemoryBudget::spend(std::string_view name, uint64_t bytes) {
  if (bytes > limit_ - spent_) {
    fail_input("'{}' would take {} bytes, past the limit of {} for a file of this size", name,
               bytes, limit_);
  }
  spent_ += bytes;
}

bool same_contents(const Tensor& a, const Tensor& b) {
  return a.shape() == b.shape() && a.dtype() == b.dtype() &&
         (a.raw() == b.raw() || std::memcmp(a.plain().raw(), b.plain().raw(), a.bytes()) == 0);
}

}  // namespace shflbw
