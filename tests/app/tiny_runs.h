#pragma once

// Runs on generated data that take a fraction of a second.

#include <filesystem>
#include <string>
#include <vector>

#include <gtest/gtest.h>

#include "program.h"

namespace shflbw::test {

/// Has two configs, each with 6 batches an epoch or more and a validation split. "images" is a
/// ResNet with SGD, batch norm and augmentation; "text" is a Transformer with Adam and dropout.
class TinyRuns : public ::testing::Test {
 protected:
  TinyRuns();

  /// The command line of a run into the folder `out`. Each of `more` is a flag if it starts with
  /// "--", and otherwise goes to --set.
  Arguments arguments(const std::string& out, const Arguments& more) const;
  Outcome run(const std::string& out, const Arguments& more = {}) const;
  /// The same for a run that must succeed; returns its summary.
  JsonValue summary(const std::string& out, const Arguments& more = {}) const;

  /// Settings under which pruned layers train on the sparse kernels, as the tiny ones do not.
  Arguments wide_enough_for_sparse_training() const;

  std::filesystem::path path(const std::string& name) const { return folder / name; }
  std::string bytes(const std::string& name) const { return file_bytes(path(name)); }
  /// Oldest first.
  std::vector<std::filesystem::path> checkpoints(const std::string& out) const;
  /// The lines of metrics.jsonl with this event.
  std::vector<JsonValue> records(const std::string& out, const std::string& event) const;

  TempDir folder;
  std::string config = "images";
};

void expect_contains(const std::string& text, const std::string& part);
void expect_failure(const Outcome& outcome, int status, const std::string& message);

}  // namespace shflbw::test
