#include <opencv2/imgcodecs.hpp>

#include <shflbw/core/check.h>
#include <shflbw/core/io/diagnosis.h>
#include <shflbw/core/io/file.h>
#include <shflbw/data/images/decode.h>
#include <shflbw/data/images/image_header.h>

namespace shflbw {
namespace {

constexpr int64_t kMaxImageFileBytes = int64_t{1} << 30;

std::string checked_image_bytes(const std::filesystem::path& path) {
  std::string bytes = read_file(path, kMaxImageFileBytes);
  naming_file(path, [&] { check_image_file(bytes); });
  return bytes;
}

// Empty if the data is damaged.
cv::Mat decode_bgr(std::string& bytes, Exif exif) {
  const cv::Mat encoded(1, static_cast<int>(bytes.size()), CV_8U, bytes.data());
  const int orientation = exif == Exif::kIgnore ? cv::IMREAD_IGNORE_ORIENTATION : 0;
  try {
    return cv::imdecode(encoded, cv::IMREAD_COLOR | orientation);
  } catch (const cv::Exception&) {
    return {};
  }
}

}  // namespace

Image read_image(const std::filesystem::path& path, Exif exif) {
  std::string bytes = checked_image_bytes(path);
  const auto matrix = std::make_shared<cv::Mat>(decode_bgr(bytes, exif));
  if (matrix->empty() || matrix->type() != CV_8UC3) {
    fail_input("{}: the image data is damaged or in an unsupported encoding", path.string());
  }
  // Not cv::cvtColor, which would start a thread pool beside ours.
  for (int y = 0; y < matrix->rows; ++y) {
    auto* row = matrix->ptr<cv::Vec3b>(y);
    for (int x = 0; x < matrix->cols; ++x) std::swap(row[x][0], row[x][2]);
  }
  return {{matrix->rows, matrix->cols}, 3, {matrix, matrix->data}};
}

void check_image(const std::filesystem::path& path) {
  checked_image_bytes(path);
}

}  // namespace shflbw
