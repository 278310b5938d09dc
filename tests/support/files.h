#pragma once

#include <filesystem>
#include <functional>
#include <string>
#include <string_view>

namespace shflbw::test {

/// A new folder that is removed with this object.
class TempDir {
 public:
  TempDir();
  ~TempDir();
  TempDir(const TempDir&) = delete;
  TempDir& operator=(const TempDir&) = delete;

  const std::filesystem::path& path() const { return path_; }
  std::filesystem::path operator/(const std::filesystem::path& name) const { return path_ / name; }
  /// Creates the file and its folders, and returns its path.
  std::filesystem::path write(const std::filesystem::path& name, std::string_view bytes) const;

 private:
  std::filesystem::path path_;
};

std::string file_bytes(const std::filesystem::path& path);

/// A committed file under tests/fixtures. Tests run from the repository's root.
std::filesystem::path fixture(const std::filesystem::path& name);

/// Real data that is not part of the repository, under $SHFLBW_TEST_DATA or else ../shared/data.
/// A test that finds it absent skips.
std::filesystem::path real_data(const std::filesystem::path& name);

/// The message of the InputError that `action` throws. Fails the test if it throws none.
std::string input_error(const std::function<void()>& action);

}  // namespace shflbw::test
