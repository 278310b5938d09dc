#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include <shflbw/core/device.h>
#include <shflbw/core/dtype.h>
#include <shflbw/core/shape.h>
#include <shflbw/kernels/layout.h>

namespace shflbw {

/// A contiguous row-major array on one device. Copies of a Tensor share its memory, and a const
/// Tensor still gives write access to it, as a const pointer would. Memory is 64-byte aligned.
class Tensor {
 public:
  /// The layout of every tensor but those that packed kernels hand to each other.
  static constexpr Layout kPlainLayout = {};

  Tensor() = default;

  static Tensor empty(Shape shape, Device device = Device::kCpu, DType dtype = DType::kF32);
  static Tensor zeros(Shape shape, Device device = Device::kCpu, DType dtype = DType::kF32);
  static Tensor empty_like(const Tensor& other);
  static Tensor zeros_like(const Tensor& other);

  /// Copies host values. Without a shape the result is a vector.
  template <class T>
  static Tensor from(const std::vector<T>& values, Shape shape, Device device = Device::kCpu) {
    return from_host(values.data(), std::ssize(values), dtype_of<T>(), std::move(shape), device);
  }
  template <class T>
  static Tensor from(const std::vector<T>& values) {
    return from(values, {std::ssize(values)});
  }

  /// A view of host memory at any alignment, which must outlive the view and its copies.
  static Tensor borrowing(void* memory, Shape shape, DType dtype = DType::kF32);

  /// A view of f32 host memory, which it keeps alive.
  static Tensor sharing(std::shared_ptr<void> memory, Shape shape);

  /// Room for f32 values of `shape`, arranged in `bytes` bytes as the back end's `layout` says.
  static Tensor in_layout(Shape shape, Device device, Layout layout, int64_t bytes);
  static Tensor in_layout(Shape shape, Device device, int layout, int64_t bytes) {
    return in_layout(std::move(shape), device, Layout::numbered(layout), bytes);
  }

  /// Stands for an f32 host tensor whose values are kept elsewhere. Reading it throws.
  static Tensor without_values(Shape shape);

  bool defined() const { return memory_ != nullptr; }
  const Shape& shape() const { return shape_; }
  int rank() const { return static_cast<int>(shape_.size()); }
  /// Negative axes count from the end.
  int64_t dim(int axis) const;
  int64_t size() const { return size_; }
  /// The product of all extents but the last.
  int64_t rows() const;
  int64_t bytes() const { return size_ * size_of(dtype_); }
  DType dtype() const { return dtype_; }
  Device device() const { return device_; }
  Layout layout() const { return layout_; }
  /// Whether no other Tensor can see this memory, so that it may be overwritten.
  bool is_sole_owner() const { return memory_.use_count() == 1; }

  /// Device memory, checked for type and plain layout. Null for an undefined tensor.
  template <class T = float>
  T* data() const {
    return static_cast<T*>(checked_data(dtype_of<T>()));
  }
  void* raw() const { return memory_.get(); }

  /// A view under another shape; one extent may be -1.
  Tensor reshape(Shape shape) const;
  /// A view of [begin, end) along the first axis.
  Tensor slice(int64_t begin, int64_t end) const;

  /// Each of these returns the tensor itself when nothing has to change.
  Tensor to(Device device) const;
  Tensor plain() const;
  /// Between floating types, on the host.
  Tensor cast(DType dtype) const;

  Tensor clone() const;
  /// Overwrites the values with those of a tensor of the same shape and type, from any device.
  void copy_from(const Tensor& source) const;

  template <class T = float>
  std::vector<T> to_vector() const {
    const Tensor host = plain().to(Device::kCpu);
    return {host.data<T>(), host.data<T>() + size_};
  }
  /// The only value of an f32 tensor. Waits for the device.
  float item() const;

 private:
  static constexpr Layout kAbsentLayout = {Layout::Order::kAbsent};

  static Tensor allocate(Shape shape, Device device, DType dtype, int64_t bytes);
  static Tensor from_host(const void* values, int64_t count, DType dtype, Shape shape,
                          Device device);
  void* checked_data(DType wanted) const;

  std::shared_ptr<void> memory_;
  Shape shape_;
  int64_t size_ = 0;
  Layout layout_;
  DType dtype_ = DType::kF32;
  Device device_ = Device::kCpu;
};

using TensorMap = std::map<std::string, Tensor>;

}  // namespace shflbw
