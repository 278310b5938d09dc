#include <algorithm>

#include <zlib.h>

#include <shflbw/core/check.h>
#include <shflbw/data/images/formats.h>
#include <shflbw/data/images/image_header.h>

namespace shflbw {
namespace {

constexpr int64_t kMaxIdxBytes = int64_t{1} << 34;

struct IdxArray {
  Shape shape;
  std::shared_ptr<std::vector<uint8_t>> values;
};

// Reads a file, inflating it if it is gzipped.
class InflatingReader {
 public:
  explicit InflatingReader(const std::filesystem::path& path)
      : path_(path.string()), file_(gzopen(path_.c_str(), "rb"), gzclose) {
    if (!file_) fail_input("{}: cannot open: {}", path_, std::generic_category().message(errno));
  }

  // Grows with the data, so a header cannot claim memory that the file does not fill.
  std::vector<uint8_t> read(int64_t count) {
    constexpr int64_t kChunk = int64_t{1} << 22;
    std::vector<uint8_t> bytes;
    while (std::ssize(bytes) < count) {
      const int64_t filled = std::ssize(bytes);
      const int64_t wanted = std::min(kChunk, count - filled);
      bytes.resize(filled + wanted);
      if (read_some(&bytes[filled], wanted) < wanted) {
        fail_input("{}: the file is cut short; download or copy it again", path_);
      }
    }
    return bytes;
  }

  int64_t read_number() {
    const std::vector<uint8_t> bytes = read(4);
    return big_endian_at(std::string(bytes.begin(), bytes.end()), 0, 4);
  }

  // Reaching the end also makes zlib verify its checksum.
  void expect_end() {
    uint8_t extra = 0;
    if (read_some(&extra, 1) > 0) fail_input("{}: the file is longer than its header says", path_);
  }

 private:
  int64_t read_some(uint8_t* target, int64_t count) {
    const int got = gzread(file_.get(), target, static_cast<unsigned>(count));
    if (got < 0) fail_input("{}: the file is damaged; download or copy it again", path_);
    return got;
  }

  std::string path_;
  std::unique_ptr<gzFile_s, int (*)(gzFile)> file_;
};

IdxArray read_idx_array(const std::filesystem::path& path, int rank) {
  constexpr int64_t kUnsignedBytes = 0x0800;
  InflatingReader reader(path);
  if (reader.read_number() != kUnsignedBytes + rank) {
    fail_input("{}: not an IDX file of unsigned bytes in {} dimensions", path.string(), rank);
  }
  Shape shape(rank);
  for (int64_t& extent : shape) extent = reader.read_number();
  int64_t count = 1;
  for (const int64_t extent : shape) {
    if (extent == 0 || count > kMaxIdxBytes / extent) {
      fail_input("{}: the header gives the shape {}; expected from 1 to {} bytes", path.string(),
                 to_string(shape), kMaxIdxBytes);
    }
    count *= extent;
  }
  IdxArray array{shape, std::make_shared<std::vector<uint8_t>>(reader.read(count))};
  reader.expect_end();
  return array;
}

// Matches "t10k-images-idx3-ubyte.gz", "train-labels.idx1-ubyte", "emnist-digits-test-images-..."
bool is_idx_file(const std::filesystem::directory_entry& entry, ImageSplit split,
                 const std::string& content) {
  const std::string name = entry.path().filename().string();
  const auto has = [&](const std::string& part) { return name.find(part) != std::string::npos; };
  if (entry.is_directory() || !(name.ends_with("-ubyte") || name.ends_with("-ubyte.gz"))) {
    return false;
  }
  return split == ImageSplit::kTrain ? has("train-" + content)
                                     : has("t10k-" + content) || has("test-" + content);
}

std::filesystem::path find_idx_file(const std::filesystem::path& folder, ImageSplit split,
                                    const std::string& content, int rank) {
  std::filesystem::path found;
  for (const auto& entry : visible_entries(folder)) {
    if (!is_idx_file(entry, split, content)) continue;
    if (found.empty()) {
      found = entry.path();
    } else if (entry.path() != found.string() + ".gz") {
      fail_input("{} holds both {} and {}; keep one data set in a folder", folder.string(),
                 found.filename().string(), entry.path().filename().string());
    }
  }
  if (found.empty()) {
    fail_input("{} has no file {}-{}-idx{}-ubyte, with or without .gz", folder.string(),
               split == ImageSplit::kTrain ? "train" : "t10k", content, rank);
  }
  return found;
}

}  // namespace

bool holds_idx(const std::filesystem::path& folder) {
  return std::ranges::any_of(visible_entries(folder), [](const auto& entry) {
    return is_idx_file(entry, ImageSplit::kTrain, "images") ||
           is_idx_file(entry, ImageSplit::kTest, "images");
  });
}

ImageSet read_idx(const std::filesystem::path& folder, ImageSplit split) {
  const std::filesystem::path image_file = find_idx_file(folder, split, "images", 3);
  const std::filesystem::path label_file = find_idx_file(folder, split, "labels", 1);
  const IdxArray images = read_idx_array(image_file, 3);
  const IdxArray labels = read_idx_array(label_file, 1);
  if (images.shape[0] != labels.shape[0]) {
    fail_input("{} has {} images, but {} has {} labels", image_file.string(), images.shape[0],
               label_file.string(), labels.shape[0]);
  }
  const ImageSize size = {images.shape[1], images.shape[2]};
  ImageSet set{folder};
  set.examples.reserve(images.shape[0]);
  for (int64_t i = 0; i < images.shape[0]; ++i) {
    const uint8_t* pixels = images.values->data() + i * size.height * size.width;
    set.examples.push_back({(*labels.values)[i], {size, 1, {images.values, pixels}}});
  }
  return set;
}

}  // namespace shflbw
