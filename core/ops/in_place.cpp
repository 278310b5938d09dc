#include <shflbw/core/loops.h>
#include <shflbw/core/ops/in_place.h>

namespace shflbw {
namespace {

struct Fill {
  float* target;
  float value;
  SHFLBW_HOST_DEVICE void operator()(int64_t i) const { target[i] = value; }
};

struct Scale {
  float* target;
  float factor;
  SHFLBW_HOST_DEVICE void operator()(int64_t i) const { target[i] *= factor; }
};

struct AddScaled {
  float* target;
  const float* source;
  float factor;
  SHFLBW_HOST_DEVICE void operator()(int64_t i) const { target[i] += factor * source[i]; }
};

struct AddProduct {
  float* target;
  const float* a;
  const float* b;
  float factor;
  SHFLBW_HOST_DEVICE void operator()(int64_t i) const { target[i] += factor * a[i] * b[i]; }
};

struct ZeroPruned {
  float* target;
  const uint8_t* keep;
  SHFLBW_HOST_DEVICE void operator()(int64_t i) const {
    const float value = target[i];
    target[i] = keep[i] != 0 ? value : 0;
  }
};

void require_operand(const Tensor& target, const Tensor& operand) {
  require(operand.size() == target.size() && operand.device() == target.device(),
          "cannot update {} on {} from {} on {}", target.shape(), to_string(target.device()),
          operand.shape(), to_string(operand.device()));
}

}  // namespace

void fill(const Tensor& target, float value) {
  for_each_index(target.device(), target.size(), Fill{target.data(), value});
}

void scale(const Tensor& target, float factor) {
  for_each_index(target.device(), target.size(), Scale{target.data(), factor});
}

void add_scaled(const Tensor& target, const Tensor& source, float factor) {
  require_operand(target, source);
  for_each_index(target.device(), target.size(), AddScaled{target.data(), source.data(), factor});
}

void add_product(const Tensor& target, const Tensor& a, const Tensor& b, float factor) {
  require_operand(target, a);
  require_operand(target, b);
  for_each_index(target.device(), target.size(),
                 AddProduct{target.data(), a.data(), b.data(), factor});
}

void zero_pruned(const Tensor& target, const Tensor& keep) {
  require_operand(target, keep);
  for_each_index(target.device(), target.size(), ZeroPruned{target.data(), keep.data<uint8_t>()});
}

}  // namespace shflbw
