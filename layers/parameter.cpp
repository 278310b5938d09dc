#include <shflbw/core/ops/in_place.h>
#include <shflbw/core/random.h>
#include <shflbw/layers/parameter.h>

namespace shflbw {
namespace {

Variable variable_for(Tensor value, Parameter::Role role) {
  return role == Parameter::Role::kLearned ? Variable::leaf(std::move(value))
                                           : Variable(std::move(value));
}

}  // namespace

Parameter::Parameter(Shape shape, Init init, Role role)
    : variable_(variable_for(Tensor::empty(std::move(shape)), role)), init_(init), role_(role) {}

void Parameter::initialize(uint64_t seed) {
  Random random(seed);
  switch (init_.kind) {
    case Init::Kind::kConstant:
      fill(value(), static_cast<float>(init_.scale));
      break;
    case Init::Kind::kUniform:
      value().copy_from(random.uniform_tensor(value().shape(), -init_.scale, init_.scale));
      break;
    case Init::Kind::kNormal:
      value().copy_from(random.normal_tensor(value().shape(), init_.scale));
      break;
  }
}

void Parameter::move_to(Device device) {
  if (device != value().device()) restore_values(value().to(device));
}

void Parameter::restore_values(Tensor value) {
  variable_ = variable_for(std::move(value), role_);
}

}  // namespace shflbw
