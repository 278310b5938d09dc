#pragma once

#include <functional>
#include <initializer_list>
#include <memory>

#include <shflbw/core/tensor.h>

namespace shflbw {

struct GraphNode;
class InputGradients;

/// Given the gradient of an op's result, adds to the gradients of its inputs. It must not write
/// to `grad`, which other nodes may share.
using BackwardFunction = std::function<void(const Tensor& grad, InputGradients& inputs)>;

/// A tensor, and the record of how it was computed if a gradient is to flow through it.
class Variable {
 public:
  Variable() = default;
  /// A constant. Implicit, so that ops take plain tensors too.
  Variable(Tensor value) : value_(std::move(value)) {}
  /// A value whose gradient backward() accumulates. Copies share the value and the gradient.
  static Variable leaf(Tensor value);

  /// Attaches `backward` to an op's result, unless no input wants a gradient.
  static Variable record(Tensor result, std::initializer_list<const Variable*> inputs,
                         BackwardFunction backward);

  const Tensor& value() const { return value_; }
  bool defined() const { return value_.defined(); }
  const Shape& shape() const { return value_.shape(); }
  int64_t dim(int axis) const { return value_.dim(axis); }
  Device device() const { return value_.device(); }

  /// False for constants, and for everything under a NoGrad.
  bool wants_grad() const;
  /// A leaf's gradient, which may be edited in place. Undefined until backward() reaches the leaf.
  Tensor grad() const;
  void clear_grad() const;

  /// Back-propagates `scale` times this scalar, freeing the graph as it goes.
  void backward(float scale = 1) const;

 private:
  Tensor value_;
  std::shared_ptr<GraphNode> node_;
};

/// The gradients of an op's inputs, numbered as they were given to Variable::record.
class InputGradients {
 public:
  struct Buffer {
    Tensor tensor;
    /// True if it holds a gradient to add to; false if it is uninitialised.
    bool accumulate;
  };

  explicit InputGradients(GraphNode& node) : node_(node) {}

  bool wanted(int input) const;
  /// Does nothing for an input that is not wanted.
  void add(int input, Tensor gradient);
  /// A wanted input's gradient itself, for ops that can accumulate without a temporary.
  Buffer buffer(int input);

 private:
  GraphNode& node_;
};

/// While one exists, this thread's ops record nothing.
class NoGrad {
 public:
  NoGrad();
  ~NoGrad();
  NoGrad(const NoGrad&) = delete;
  NoGrad& operator=(const NoGrad&) = delete;

 private:
  bool was_recording_;
};

}  // namespace shflbw
