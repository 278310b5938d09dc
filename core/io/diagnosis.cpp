#include <algorithm>
#include <cctype>
#include <string>

#include <shflbw/core/check.h>
#include <shflbw/core/io/diagnosis.h>

namespace shflbw {

void refuse_placeholder(std::string_view bytes) {
  if (bytes.empty()) fail_input("the file is empty (0 bytes); copy or download it again");
  if (bytes.starts_with("version https://git-lfs")) {
    fail_input("this is a Git LFS pointer, not the file itself; fetch it with `git lfs pull`");
  }
  bytes.remove_prefix(std::min(bytes.find_first_not_of("\xEF\xBB\xBF \t\r\n"), bytes.size()));
  std::string start(bytes.substr(0, 16));
  std::ranges::transform(start, start.begin(), [](unsigned char c) { return std::tolower(c); });
  for (const std::string_view tag : {"<!doctype", "<html", "<head", "<body", "<!-- ", "<?xml"}) {
    if (start.starts_with(tag)) {
      fail_input("this is an HTML page, likely from a failed download; fetch the raw file");
    }
  }
}

}  // namespace shflbw
