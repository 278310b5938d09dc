#include <algorithm>
#include <atomic>
#include <memory>
#include <stdexcept>

#include <shflbw/kernels/check.h>
#include <shflbw/onnx/runtime.h>

namespace shflbw::onnx {
namespace {

std::atomic<const OrtApi*> connected = nullptr;

}  // namespace

bool connect(const OrtApiBase& base) {
  const OrtApi* found = base.GetApi(kApiVersion);
  if (found != nullptr) connected = found;
  return found != nullptr;
}

const OrtApi& api() {
  return *connected;
}

void check(OrtStatus* status) {
  if (status == nullptr) return;
  const std::string message = api().GetErrorMessage(status);
  api().ReleaseStatus(status);
  throw std::runtime_error(message);
}

Array::Array(const OrtValue* value) {
  require(value != nullptr, "an input is missing");
  OrtTensorTypeAndShapeInfo* info = nullptr;
  check(api().GetTensorTypeAndShape(value, &info));
  const std::unique_ptr<OrtTensorTypeAndShapeInfo, void (*)(OrtTensorTypeAndShapeInfo*)> owner(
      info, api().ReleaseTensorTypeAndShapeInfo);
  size_t rank = 0;
  check(api().GetDimensionsCount(info, &rank));
  shape.resize(rank);
  check(api().GetDimensions(info, shape.data(), rank));
  check(api().GetTensorElementType(info, &type));
  check(api().GetTensorMutableData(const_cast<OrtValue*>(value), &data));
}

void Array::require_type(ONNXTensorElementDataType wanted) const {
  require(type == wanted, "a tensor of shape {} has ONNX's type {}, not {}", shape,
          static_cast<int>(type), static_cast<int>(wanted));
}

std::string Node::name() const {
  size_t size = 0;
  check(api().KernelInfo_GetNodeName(info_, nullptr, &size));
  std::string name(size, '\0');
  check(api().KernelInfo_GetNodeName(info_, name.data(), &size));
  name.resize(size - 1);
  return name;
}

int64_t Node::integer(const char* attribute) const {
  int64_t value = 0;
  check(api().KernelInfoGetAttribute_int64(info_, attribute, &value));
  return value;
}

float Node::number(const char* attribute) const {
  float value = 0;
  check(api().KernelInfoGetAttribute_float(info_, attribute, &value));
  return value;
}

Shape Node::integers(const char* attribute, size_t count, int64_t least) const {
  Shape values(count);
  size_t size = count;
  check(api().KernelInfoGetAttributeArray_int64(info_, attribute, values.data(), &size));
  require(
      size == count && std::ranges::min(values) >= least && std::ranges::max(values) <= INT32_MAX,
      "'{}' must be {} numbers from {} up, not {}", attribute, count, least, values);
  return values;
}

Array Node::constant(size_t input) const {
  int is_constant = 0;
  const OrtValue* value = nullptr;
  check(api().KernelInfoGetConstantInput_tensor(info_, input, &is_constant, &value));
  require(is_constant != 0, "input {} must be an initializer, and no input of the graph", input);
  return Array(value);
}

const void* Node::session() const {
  const OrtLogger* logger = nullptr;
  check(api().KernelInfo_GetLogger(info_, &logger));
  return logger;
}

}  // namespace shflbw::onnx
