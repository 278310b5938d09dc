#include <algorithm>
#include <array>
#include <bit>
#include <cmath>

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/dtype.h>

namespace shflbw {
namespace {

struct DTypeFacts {
  std::string_view name;
  int64_t bytes;
};

constexpr std::array<DTypeFacts, 7> kDTypeFacts = {
    {{"f32", 4}, {"f16", 2}, {"bf16", 2}, {"i32", 4}, {"i64", 8}, {"u8", 1}, {"int8", 1}}};

constexpr uint32_t kSignBit = 0x80000000;
constexpr uint32_t kInfinityBits = 0x7F800000;

/// Drops the low `count` bits, rounding to nearest even.
constexpr uint32_t without_low_bits(uint32_t bits, int count) {
  return (bits + (1U << (count - 1)) - 1 + (bits >> count & 1)) >> count;
}

struct Bf16 {
  Bf16() = default;
  explicit Bf16(float value) {
    const auto wide = std::bit_cast<uint32_t>(value);
    bits = std::isnan(value) ? wide >> 16 | 0x40 : without_low_bits(wide, 16);
  }
  explicit operator float() const { return std::bit_cast<float>(uint32_t{bits} << 16); }

  uint16_t bits = 0;
};

struct F16 {
  /// The difference of the two types' exponent biases, in f32's exponent field.
  static constexpr uint32_t kRebias = (127U - 15) << 23;
  static constexpr uint32_t kInfinity = 0x7C00;

  F16() = default;
  explicit F16(float value) {
    const float size = std::abs(value);
    // Below the smallest normal, the steps are those of an f32 from 0.5 to 1.
    const auto subnormal = std::bit_cast<uint32_t>(size + 0.5F) - std::bit_cast<uint32_t>(0.5F);
    const uint32_t normal =
        std::min(without_low_bits(std::bit_cast<uint32_t>(size) - kRebias, 13), kInfinity);
    const uint32_t number = size < 0x1p-14F ? subnormal : normal;
    bits =
        (std::isnan(value) ? 0x7E00 : number) | (std::bit_cast<uint32_t>(value) & kSignBit) >> 16;
  }
  explicit operator float() const {
    const uint32_t size = bits & 0x7FFFU;
    const auto subnormal = std::bit_cast<uint32_t>(static_cast<float>(size) * 0x1p-24F);
    const uint32_t normal = size >= kInfinity ? size << 13 | kInfinityBits : (size << 13) + kRebias;
    return std::bit_cast<float>((size < 0x400 ? subnormal : normal) |
                                (uint32_t{bits} << 16 & kSignBit));
  }

  uint16_t bits = 0;
};

template <class Visitor>
void visit_floating(DType dtype, Visitor visit) {
  require(is_floating(dtype), "cannot convert {} as a floating type", to_string(dtype));
  if (dtype == DType::kF32) visit(float{});
  if (dtype == DType::kF16) visit(F16{});
  if (dtype == DType::kBF16) visit(Bf16{});
}

}  // namespace

int64_t size_of(DType dtype) {
  return kDTypeFacts.at(static_cast<size_t>(dtype)).bytes;
}

std::string_view to_string(DType dtype) {
  return kDTypeFacts.at(static_cast<size_t>(dtype)).name;
}

DType dtype_named(std::string_view name) {
  const auto* facts = std::ranges::find(kDTypeFacts, name, &DTypeFacts::name);
  require(facts != kDTypeFacts.end(), "there is no type '{}'", name);
  return static_cast<DType>(facts - kDTypeFacts.begin());
}

void convert_floats(const void* source, DType from, void* target, DType to, int64_t count) {
  visit_floating(from, [&]<class From>(From) {
    visit_floating(to, [&]<class To>(To) {
      const auto* first = static_cast<const From*>(source);
      std::transform(first, first + count, static_cast<To*>(target),
                     [](From value) { return To(static_cast<float>(value)); });
    });
  });
}

}  // namespace shflbw
