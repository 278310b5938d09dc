#pragma once

// ONNX Runtime's C API, with exceptions. The library is not linked to the runtime, which hands it
// the API when it is registered.

#include <span>
#include <string>

#include <onnxruntime_c_api.h>

#include <shflbw/kernels/shape.h>

namespace shflbw::onnx {

/// That of ONNX Runtime 1.17. Later runtimes serve it too, and nothing newer is used.
inline constexpr uint32_t kApiVersion = 17;

/// Returns false if the runtime is too old.
bool connect(const OrtApiBase& base);
const OrtApi& api();
/// Throws the status's message, if there is a status.
void check(OrtStatus* status);

/// One of the runtime's tensors.
struct Array {
  explicit Array(const OrtValue* value);

  /// Throws unless it holds this type.
  template <class T>
  std::span<const T> values() const {
    require_type(std::is_same_v<T, float>    ? ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT
                 : std::is_same_v<T, int8_t> ? ONNX_TENSOR_ELEMENT_DATA_TYPE_INT8
                                             : ONNX_TENSOR_ELEMENT_DATA_TYPE_INT32);
    return {static_cast<const T*>(data), static_cast<size_t>(element_count(shape))};
  }
  void require_type(ONNXTensorElementDataType wanted) const;

  void* data = nullptr;
  Shape shape;
  ONNXTensorElementDataType type = ONNX_TENSOR_ELEMENT_DATA_TYPE_UNDEFINED;
};

/// A node of the graph, while its session is made. Each of these throws if what it reads is
/// missing.
class Node {
 public:
  explicit Node(const OrtKernelInfo* info) : info_(info) {}

  std::string name() const;
  int64_t integer(const char* attribute) const;
  float number(const char* attribute) const;
  /// `count` of them, none below `least`.
  Shape integers(const char* attribute, size_t count, int64_t least) const;
  Array constant(size_t input) const;
  /// The same for all nodes of a session.
  const void* session() const;

 private:
  const OrtKernelInfo* info_;
};

}  // namespace shflbw::onnx
