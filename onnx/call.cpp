#include <shflbw/kernels/check.h>
#include <shflbw/onnx/call.h>

namespace shflbw::onnx {
namespace {

constexpr Layout kImages{Layout::Order::kChannelsFirst};
constexpr int64_t kAlignment = 64;
constexpr int64_t kMostRank = 14;

/// It lasts for one run, and is in no file.
struct alignas(kAlignment) PackedHeader {
  int64_t layout;
  int64_t rank;
  std::array<int64_t, kMostRank> extents;
};

int64_t packed_floats(const Shape& shape, Layout layout) {
  return ceil_div(int64_t{sizeof(PackedHeader)} + cpu::bytes_for(shape, layout), sizeof(float));
}

PackedHeader& header_at(void* data) {
  require(reinterpret_cast<uintptr_t>(data) % kAlignment == 0,
          "packed activations need memory that is aligned to {} bytes", kAlignment);
  return *static_cast<PackedHeader*>(data);
}

}  // namespace

Array Call::array(size_t input) const {
  const OrtValue* value = nullptr;
  check(api().KernelContext_GetInput(call_, input, &value));
  return Array(value);
}

cpu::Activations Call::input(size_t index, Port port) const {
  const Array given = array(index);
  const Shape& shape = given.shape;
  const int64_t floats = std::ssize(given.values<float>());
  if (!port.is_packed) {
    require(port.has_images ? shape.size() == 4 : !shape.empty(),
            "input {} cannot have the shape {}", index, shape);
    if (!port.has_images) return {given.data, shape};
    return {given.data, {shape[0], shape[2], shape[3], shape[1]}, kImages};
  }
  constexpr const char* kNotPacked = "input {} is not what one of shflbw's operators wrote";
  require(floats * sizeof(float) >= sizeof(PackedHeader), kNotPacked, index);
  PackedHeader& header = header_at(given.data);
  require(header.rank > 0 && header.rank <= kMostRank, kNotPacked, index);
  cpu::Activations packed{&header + 1,
                          Shape(header.extents.begin(), header.extents.begin() + header.rank),
                          Layout::numbered(static_cast<int>(header.layout))};
  // The first bound keeps the second from overflowing.
  require(packed.size() <= 4 * floats && floats == packed_floats(packed.shape, packed.layout),
          kNotPacked, index);
  return packed;
}

cpu::Activations Call::output(const Shape& shape, Port port, Layout own) const {
  if (!port.is_packed) {
    if (!port.has_images) return {allocate_output(shape), shape};
    return {allocate_output({shape[0], shape[3], shape[1], shape[2]}), shape, kImages};
  }
  require(std::ssize(shape) <= kMostRank, "the shape {} has too many axes", shape);
  PackedHeader& header = header_at(allocate_output({packed_floats(shape, own)}));
  header = {int{own}, std::ssize(shape)};
  std::ranges::copy(shape, header.extents.begin());
  return {&header + 1, shape, own};
}

void* Call::allocate_output(const Shape& shape) const {
  OrtValue* value = nullptr;
  check(api().KernelContext_GetOutput(call_, 0, shape.data(), shape.size(), &value));
  require(value != nullptr, "the node has no output");
  void* data = nullptr;
  check(api().GetTensorMutableData(value, &data));
  return data;
}

}  // namespace shflbw::onnx
