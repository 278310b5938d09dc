#include <algorithm>
#include <cerrno>

#include <opencv2/imgcodecs.hpp>

#include <shflbw/core/check.h>
#include <shflbw/core/io/diagnosis.h>
#include <shflbw/core/io/file.h>
#include <shflbw/data/images/decode.h>
#include <shflbw/data/images/gif.h>
#include <shflbw/data/images/image_header.h>
#include <shflbw/data/images/orientation.h>
#include <shflbw/data/images/tiff_directory.h>

namespace shflbw {
namespace {

constexpr int64_t kMaxImageFileBytes = int64_t{1} << 30;
constexpr int kColourAsStored = cv::IMREAD_COLOR | cv::IMREAD_IGNORE_ORIENTATION;

cv::Mat decode_with_opencv(std::string& bytes, int flags, const ImageHeader& header) {
  cv::Mat matrix;
  // OpenCV's decoders swallow a failed allocation, which then shows only in errno.
  errno = 0;
  try {
    matrix = cv::imdecode(cv::Mat(1, static_cast<int>(bytes.size()), CV_8U, bytes.data()), flags);
  } catch (const cv::Exception& error) {
    if (error.code == cv::Error::StsNoMem) throw std::bad_alloc();
  }
  if (!matrix.empty()) return matrix;
  if (errno == ENOMEM) throw std::bad_alloc();
  if (header.rare_form.empty()) fail_input("the image data is damaged");
  fail_input("cannot decode this file, which is {}; if other programs open it, {}",
             header.rare_form, kConvertImageAdvice);
}

cv::Mat with_8_bits(const cv::Mat& matrix, int64_t white) {
  cv::Mat scaled;
  matrix.convertTo(scaled, CV_8U, 255 / static_cast<double>(white));
  return scaled;
}

cv::Mat divided_by_alpha(const cv::Mat& bgra) {
  cv::Mat bgr = cv::Mat::zeros(bgra.size(), CV_8UC3);
  for (int y = 0; y < bgra.rows; ++y) {
    for (int x = 0; x < bgra.cols; ++x) {
      const auto& stored = bgra.at<cv::Vec4b>(y, x);
      for (int c = 0; c < 3 && stored[3] > 0; ++c)
        bgr.at<cv::Vec3b>(y, x)[c] = std::min(255, 255 * stored[c] / stored[3]);
    }
  }
  return bgr;
}

// Whatever the flags, OpenCV turns a TIFF as its tag says and multiplies its colours by alpha. So
// the tags are made to say that neither is needed.
cv::Mat decode_tiff(std::string& bytes, const ImageHeader& header) {
  constexpr int kRgb = 2;
  constexpr int kMultipliedAlpha = 1;
  constexpr int kPlainAlpha = 2;
  const TiffDirectory tiff(bytes);
  const int64_t extra = tiff.value(TiffTag::kExtraSamples, 0);
  tiff.overwrite(TiffTag::kOrientation, 1, bytes);
  if (extra == kPlainAlpha) tiff.overwrite(TiffTag::kExtraSamples, kMultipliedAlpha, bytes);
  if (extra == kMultipliedAlpha && tiff.value(TiffTag::kPhotometric, 0) == kRgb) {
    const cv::Mat stored = decode_with_opencv(bytes, cv::IMREAD_UNCHANGED, header);
    if (stored.type() == CV_8UC4) return divided_by_alpha(stored);
    if (stored.type() == CV_16UC4) return divided_by_alpha(with_8_bits(stored, 65535));
  }
  return decode_with_opencv(bytes, kColourAsStored, header);
}

// OpenCV reads no animation, so the first frame is given to it as a file of its own.
cv::Mat decode_webp(std::string& bytes, const ImageHeader& header) {
  const bool is_animated = !header.first_frame.empty();
  if (is_animated) {
    std::string chunks = "WEBP" + std::string(header.first_frame);
    chunks.resize(chunks.size() + chunks.size() % 2);
    bytes = "RIFF";
    for (int shift = 0; shift < 32; shift += 8) bytes += static_cast<char>(chunks.size() >> shift);
    bytes += chunks;
  }
  // A picture of one colour can take fewer bytes than OpenCV reads for a header.
  constexpr size_t kFewestBytes = 32;
  bytes.resize(std::max(bytes.size(), kFewestBytes));
  cv::Mat picture = decode_with_opencv(bytes, kColourAsStored, header);
  if (!is_animated) return picture;
  cv::Mat canvas = cv::Mat::zeros(static_cast<int>(header.size.height),
                                  static_cast<int>(header.size.width), CV_8UC3);
  picture.copyTo(
      canvas(cv::Rect(static_cast<int>(header.frame_place.left),
                      static_cast<int>(header.frame_place.top), picture.cols, picture.rows)));
  return canvas;
}

cv::Mat decode_bgr(std::string& bytes, const ImageHeader& header) {
  if (header.kind == ImageKind::kTiff) return decode_tiff(bytes, header);
  if (header.kind == ImageKind::kWebp) return decode_webp(bytes, header);
  if (header.white <= 0) return decode_with_opencv(bytes, kColourAsStored, header);
  return with_8_bits(decode_with_opencv(bytes, kColourAsStored | cv::IMREAD_ANYDEPTH, header),
                     header.white);
}

// May change `bytes`, after which the views in `header` are not to be used.
Image decode_as_stored(std::string& bytes, const ImageHeader& header) {
  if (header.kind == ImageKind::kGif) return decode_gif(bytes);
  const auto matrix = std::make_shared<cv::Mat>(decode_bgr(bytes, header));
  if (matrix->type() != CV_8UC3) {
    fail_input("the image's levels are not unsigned whole numbers; {}", kConvertImageAdvice);
  }
  // Not cv::cvtColor, which would start a thread pool beside ours.
  for (int y = 0; y < matrix->rows; ++y) {
    auto* row = matrix->ptr<cv::Vec3b>(y);
    for (int x = 0; x < matrix->cols; ++x) std::swap(row[x][0], row[x][2]);
  }
  return {{matrix->rows, matrix->cols}, 3, {matrix, matrix->data}};
}

[[noreturn]] void fail_for_memory(const std::filesystem::path& path, ImageSize size) {
  throw ImageOutOfMemory(
      fmt::format("{}: out of memory while decoding its {}x{} pixels; scale the image down, or "
                  "use fewer threads or more memory",
                  path.string(), size.width, size.height));
}

std::string image_file_bytes(const std::filesystem::path& path) {
  std::error_code error;
  if (!exists(path, error) && is_symlink(path, error)) {
    fail_input("{}: the link to {} is broken", path.string(), read_symlink(path, error).string());
  }
  return read_file(path, kMaxImageFileBytes);
}

}  // namespace

Image read_image(const std::filesystem::path& path, Exif exif) {
  std::string bytes = image_file_bytes(path);
  const ImageHeader header = naming_file(path, [&] { return read_image_header(bytes); });
  const int orientation = exif == Exif::kApply ? exif_orientation(header.exif) : 1;
  try {
    return turned_upright(naming_file(path, [&] { return decode_as_stored(bytes, header); }),
                          orientation);
  } catch (const std::bad_alloc&) {
    fail_for_memory(path, header.size);
  } catch (const cv::Exception& error) {
    if (error.code == cv::Error::StsNoMem) fail_for_memory(path, header.size);
    throw;
  }
}

void check_image(const std::filesystem::path& path) {
  const std::string bytes = image_file_bytes(path);
  naming_file(path, [&] { check_image_file(bytes); });
}

}  // namespace shflbw
