#include <algorithm>
#include <functional>
#include <numeric>

#include <shflbw/core/backend.h>
#include <shflbw/core/check.h>
#include <shflbw/core/tensor.h>

namespace shflbw {

Tensor Tensor::allocate(Shape shape, Device device, DType dtype, int64_t bytes) {
  Tensor tensor;
  tensor.memory_ = backend(device).allocate(bytes);
  tensor.size_ = element_count(shape);
  tensor.shape_ = std::move(shape);
  tensor.dtype_ = dtype;
  tensor.device_ = device;
  return tensor;
}

Tensor Tensor::empty(Shape shape, Device device, DType dtype) {
  int64_t bytes = 0;
  const bool overflow = __builtin_mul_overflow(element_count(shape), size_of(dtype), &bytes);
  require(!overflow, "a tensor of shape {} is too large", shape);
  return allocate(std::move(shape), device, dtype, bytes);
}

Tensor Tensor::zeros(Shape shape, Device device, DType dtype) {
  Tensor tensor = empty(std::move(shape), device, dtype);
  backend(device).set_zero(tensor.raw(), tensor.bytes());
  return tensor;
}

Tensor Tensor::empty_like(const Tensor& other) {
  return empty(other.shape_, other.device_, other.dtype_);
}

Tensor Tensor::zeros_like(const Tensor& other) {
  return zeros(other.shape_, other.device_, other.dtype_);
}

Tensor Tensor::borrowing(void* memory, Shape shape, DType dtype) {
  if (element_count(shape) == 0) return empty(std::move(shape), Device::kCpu, dtype);
  require(memory != nullptr, "a tensor of shape {} cannot borrow a null pointer", shape);
  Tensor view;
  // With no owner, it is never the sole one, and so nothing overwrites it to save a copy.
  view.memory_ = std::shared_ptr<void>(std::shared_ptr<void>(), memory);
  view.size_ = element_count(shape);
  view.shape_ = std::move(shape);
  view.dtype_ = dtype;
  return view;
}

Tensor Tensor::sharing(std::shared_ptr<void> memory, Shape shape) {
  Tensor view = borrowing(memory.get(), std::move(shape));
  view.memory_ = std::move(memory);
  return view;
}

Tensor Tensor::in_layout(Shape shape, Device device, Layout layout, int64_t bytes) {
  Tensor tensor = allocate(std::move(shape), device, DType::kF32, bytes);
  tensor.layout_ = layout;
  return tensor;
}

Tensor Tensor::without_values(Shape shape) {
  return in_layout(std::move(shape), Device::kCpu, kAbsentLayout, 0);
}

Tensor Tensor::from_host(const void* values, int64_t count, DType dtype, Shape shape,
                         Device device) {
  require(count == element_count(shape), "{} values do not fill shape {}", count, shape);
  Tensor tensor = empty(std::move(shape), device, dtype);
  backend(device).copy(values, Device::kCpu, tensor.raw(), device, tensor.bytes());
  return tensor;
}

int64_t Tensor::dim(int axis) const {
  require(axis >= -rank() && axis < rank(), "shape {} has no axis {}", shape_, axis);
  return shape_[axis < 0 ? axis + rank() : axis];
}

int64_t Tensor::rows() const {
  require(rank() > 0, "a scalar has no rows");
  return std::accumulate(shape_.begin(), shape_.end() - 1, int64_t{1}, std::multiplies<>());
}

void* Tensor::checked_data(DType wanted) const {
  if (!defined()) return nullptr;
  require(dtype_ == wanted, "expected a tensor of {}, found {}", to_string(wanted),
          to_string(dtype_));
  require(layout_ != kAbsentLayout, "only a packed kernel has this tensor's values");
  require(layout_ == kPlainLayout, "this tensor is in a packed kernel's layout; call plain()");
  return raw();
}

Tensor Tensor::reshape(Shape shape) const {
  if (const auto open = std::ranges::find(shape, -1); open != shape.end()) {
    *open = 1;
    *open = size_ / std::max<int64_t>(element_count(shape), 1);
  }
  require(element_count(shape) == size_, "cannot reshape {} to {}", shape_, shape);
  Tensor view = plain();
  view.shape_ = std::move(shape);
  return view;
}

Tensor Tensor::slice(int64_t begin, int64_t end) const {
  require(0 <= begin && begin <= end && end <= dim(0), "cannot take rows {} to {} of {}", begin,
          end, shape_);
  Tensor view = plain();
  const int64_t row_size = size_ / std::max<int64_t>(dim(0), 1);
  char* first = static_cast<char*>(view.raw()) + begin * row_size * size_of(dtype_);
  view.memory_ = std::shared_ptr<void>(view.memory_, first);
  view.shape_[0] = end - begin;
  view.size_ = (end - begin) * row_size;
  return view;
}

Tensor Tensor::to(Device device) const {
  if (!defined() || device == device_) return *this;
  Tensor moved = empty(shape_, device, dtype_);
  moved.copy_from(*this);
  return moved;
}

Tensor Tensor::plain() const {
  require(layout_ != kAbsentLayout, "only a packed kernel has this tensor's values");
  return layout_ == kPlainLayout ? *this : backend(device_).to_plain_layout(*this);
}

Tensor Tensor::cast(DType dtype) const {
  if (dtype == dtype_) return *this;
  const Tensor host = plain().to(Device::kCpu);
  const Tensor converted = empty(shape_, Device::kCpu, dtype);
  convert_floats(host.raw(), dtype_, converted.raw(), dtype, size_);
  return converted.to(device_);
}

Tensor Tensor::clone() const {
  Tensor copy = empty_like(*this);
  copy.copy_from(*this);
  return copy;
}

void Tensor::copy_from(const Tensor& source) const {
  require(source.shape_ == shape_ && source.dtype_ == dtype_ && source.size_ == size_,
          "cannot copy {} {} into {} {}", to_string(source.dtype_), source.shape_,
          to_string(dtype_), shape_);
  const Device mover = device_ == Device::kCpu ? source.device_ : device_;
  backend(mover).copy(source.plain().raw(), source.device_, checked_data(dtype_), device_, bytes());
}

float Tensor::item() const {
  require(size_ == 1, "item() needs one value, found shape {}", shape_);
  return to_vector().front();
}

}  // namespace shflbw
