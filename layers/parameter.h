#pragma once

#include <cstdint>

#include <shflbw/core/autograd.h>

namespace shflbw {

/// How Module::initialize fills a parameter.
struct Init {
  enum class Kind : uint8_t { kConstant, kUniform, kNormal };
  Kind kind = Kind::kConstant;
  double scale = 0;

  static Init constant(double value) { return {Kind::kConstant, value}; }
  /// Between -bound and bound.
  static Init uniform(double bound) { return {Kind::kUniform, bound}; }
  static Init normal(double deviation) { return {Kind::kNormal, deviation}; }
};

/// A tensor that a module owns: a learned one, or a statistic such as batch norm's running mean.
/// Modules tie weights by sharing one Parameter.
class Parameter {
 public:
  enum class Role : uint8_t { kLearned, kStatistic };

  /// Memory is reserved but not filled until the model is initialised or loaded.
  Parameter(Shape shape, Init init, Role role = Role::kLearned);
  virtual ~Parameter() = default;
  Parameter(const Parameter&) = delete;
  Parameter& operator=(const Parameter&) = delete;

  const Variable& variable() const { return variable_; }
  const Tensor& value() const { return variable_.value(); }
  bool is_learned() const { return role_ == Role::kLearned; }
  /// What an optimizer updates: the variable, or the kept values of a compact Weight.
  virtual const Variable& learned_variable() const { return variable_; }

  void initialize(uint64_t seed);
  /// Replaces the variable, so move a model before giving it to an optimizer.
  virtual void move_to(Device device);

 protected:
  /// Frees the values, and keeps the shape.
  void drop_values() { variable_ = Variable(Tensor::without_values(value().shape())); }
  void restore_values(Tensor value);

 private:
  Variable variable_;
  Init init_;
  Role role_;
};

}  // namespace shflbw
