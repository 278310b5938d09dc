#include <shflbw/kernels/check.h>
#include <shflbw/kernels/shape.h>

namespace shflbw {

int64_t element_count(const Shape& shape) {
  int64_t count = 1;
  for (const int64_t extent : shape) {
    const bool overflow = __builtin_mul_overflow(count, extent, &count);
    require(extent >= 0 && !overflow, "{} is not a valid shape", shape);
  }
  return count;
}

std::string to_string(const Shape& shape) {
  std::string text = "[";
  for (const int64_t extent : shape) text += (text.size() > 1 ? ", " : "") + std::to_string(extent);
  return text + "]";
}

Shape with_last_dim(Shape shape, int64_t extent) {
  require(!shape.empty(), "a scalar has no last dimension");
  shape.back() = extent;
  return shape;
}

}  // namespace shflbw
