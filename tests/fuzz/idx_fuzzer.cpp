// The first byte gives the length of the label file, and the image file follows that.

#include <fstream>

#include <shflbw/core/error.h>
#include <shflbw/data/images/formats.h>

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer calls it by this name.
extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  if (size == 0) return 0;
  const std::string_view files(data + 1, size - 1);
  const size_t labels = std::min<size_t>(static_cast<unsigned char>(data[0]), files.size());
  std::ofstream("train-labels-idx1-ubyte") << files.substr(0, labels);
  std::ofstream("train-images-idx3-ubyte") << files.substr(labels);
  try {
    shflbw::read_idx(".", shflbw::ImageSplit::kTrain);
  } catch (const shflbw::InputError&) {  // NOLINT(bugprone-empty-catch): the one right way to fail
  }
  return 0;
}
