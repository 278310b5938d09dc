#include <algorithm>
#include <array>

#include <Eigen/Core>

#include <shflbw/core/check.h>
#include <shflbw/core/dtype.h>

namespace shflbw {
namespace {

struct DTypeFacts {
  std::string_view name;
  int64_t bytes;
};

constexpr std::array<DTypeFacts, 7> kDTypeFacts = {
    {{"f32", 4}, {"f16", 2}, {"bf16", 2}, {"i32", 4}, {"i64", 8}, {"u8", 1}, {"int8", 1}}};

template <class Visitor>
void visit_floating(DType dtype, Visitor visit) {
  require(is_floating(dtype), "cannot convert {} as a floating type", to_string(dtype));
  if (dtype == DType::kF32) visit(float{});
  if (dtype == DType::kF16) visit(Eigen::half{});
  if (dtype == DType::kBF16) visit(Eigen::bfloat16{});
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
