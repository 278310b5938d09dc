#include <atomic>
#include <cstdlib>

#include <shflbw/kernels/cpu/int8/paths.h>
#include <shflbw/kernels/input_error.h>

namespace shflbw::cpu {
namespace {

bool is_dot_product_wanted() {
  const char* setting = std::getenv("SHFLBW_DOT_PRODUCT");
  const std::string wanted = setting == nullptr ? "" : setting;
  if (!wanted.empty() && wanted != "0" && wanted != "1")
    throw InputError("SHFLBW_DOT_PRODUCT is '" + wanted + "'; set it to 0 or 1");
  return wanted != "0";
}

std::atomic<bool>& is_dot_product_allowed() {
  static std::atomic<bool> is_allowed(is_dot_product_wanted());
  return is_allowed;
}

}  // namespace

std::span<const Int8Path> int8_paths() {
  using enum Isa;
  static const std::vector<Int8Path> paths = {
#ifdef __aarch64__
      {"neon", kPortable, nullptr, kQuad, byte_simd_for(kPortable)},
      {"neon-dot", kPortable, has_dot_product, kQuad, dot_product_simd_for(kPortable)},
#else
      {"portable", kPortable, nullptr, kQuad, byte_simd_for(kPortable)},
#endif
#ifdef __x86_64__
      {"avx2", kAvx2, nullptr, kQuad, byte_simd_for(kAvx2)},
      {"avx2-vnni", kAvx2, has_dot_product, kQuad, dot_product_simd_for(kAvx2)},
      {"avx512", kAvx512, nullptr, kQuad, byte_simd_for(kAvx512)},
      {"avx512-vnni", kAvx512, has_dot_product, kQuad, dot_product_simd_for(kAvx512)},
#endif
  };
  return paths;
}

bool Int8Path::is_supported() const {
  return std::ranges::count(supported_isas(), isa) > 0 &&
         (has_extension == nullptr || has_extension(isa));
}

const Int8Path& active_int8_path() {
  const Int8Path* best = int8_paths().data();
  for (const Int8Path& path : int8_paths()) {
    const bool is_allowed = is_dot_product_allowed() || path.has_extension == nullptr;
    if (path.isa == active_isa() && is_allowed && path.is_supported()) best = &path;
  }
  return *best;
}

void allow_dot_product(bool is_allowed) {
  is_dot_product_allowed() = is_allowed;
}

}  // namespace shflbw::cpu
