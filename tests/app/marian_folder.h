#pragma once

#include <filesystem>

#include "support/files.h"

namespace shflbw::test {

/// Copies a folder of tests/fixtures/import to `copy`, with the .spm files that they all share.
inline std::filesystem::path marian_folder(const char* name, const std::filesystem::path& copy) {
  std::filesystem::copy(fixture("import") / name, copy);
  for (const char* file : {"source.spm", "target.spm"}) {
    std::filesystem::copy(fixture("import/marian") / file, copy,
                          std::filesystem::copy_options::skip_existing);
  }
  return copy;
}

}  // namespace shflbw::test
