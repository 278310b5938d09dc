#pragma once

// Models, checkpoints and other tools' weights, in memory. docs/file-format.md has the layout.

#include <filesystem>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include <shflbw/core/io/safetensors.h>
#include <shflbw/core/packed_kernel.h>
#include <shflbw/core/sparse/sparse_matrix.h>

namespace shflbw {

/// The newest version that this build reads.
inline constexpr int kFormatVersion = 4;

/// A checkpoint is a model file with further tensors, masks, metadata and assets under this prefix.
inline constexpr std::string_view kTrainingPrefix = "training.";

struct WeightFile {
  /// Always dense, in the type they were stored in. Reading gives host tensors; writing takes any.
  TensorMap tensors;
  /// By tensor name. What a mask prunes is written as zero.
  std::map<std::string, Mask> masks;
  /// From each further name of a tied tensor to its name in `tensors`.
  std::map<std::string, std::string> aliases;
  /// UTF-8 text, such as the model's config. The format keeps these keys for itself: "format",
  /// "format_version", "packed", "masks", "aliases", "names", "int8.weights" and those that start
  /// with "asset.".
  Metadata metadata;
  /// Any bytes, such as a SentencePiece model.
  std::map<std::string, std::string> assets;
  /// Whether the file that this was read from stores its masked tensors packed.
  bool was_packed = false;
  /// The oldest version that holds this file. Whoever adds something newer raises it.
  int format_version = 1;
  /// What reading another tool's weights chose or left out, in sentences for the user. It is not
  /// written.
  std::vector<std::string> notes = {};
  /// The tensors that were stored as int8, and have been read as f32.
  std::set<std::string> int8_names = {};
  /// Filled only by read_unexpanded. These weights are in `tensors` without their values.
  std::map<std::string, std::shared_ptr<const SparseMatrix>> unexpanded = {};
  /// The bytes and scales of those in `int8_names`, for the kernels and for writing them again.
  std::map<std::string, std::shared_ptr<const cpu::RoundedWeight>> rounded = {};
};

/// The metadata key of a model file's config: JSON that has at least {"model": {"type": ...}}.
inline constexpr const char* kModelConfigKey = "config";

/// Whether a file describes its model, as our model files and checkpoints do.
inline bool is_model_file(const WeightFile& file) {
  return file.metadata.contains(kModelConfigKey);
}

enum class WeightFormat : uint8_t {
  /// Masked tensors are packed, and tied ones stored once.
  kSparse,
  /// Ordinary tensors that hold zeros, under the names they were imported with: PyTorch loads it.
  kDense,
};

struct WriteOptions {
  WeightFormat format = WeightFormat::kSparse;
  /// Of the floating tensors; without it each keeps its own. kI8 is for the sparse format, and
  /// leaves vectors such as biases, and the layers that were tuned to stay in f32, as they are.
  std::optional<DType> dtype;
};

/// Reads our own files, any other safetensors file, or a PyTorch file, going by the content.
/// Everything is validated; a fault is an InputError with the path and the cause.
WeightFile read_weight_file(const std::filesystem::path& path);
/// The same from memory; errors do not name a file.
WeightFile parse_weight_file(std::string_view bytes);
/// Takes only what lies under `part`: a key of a checkpoint, or the start of the tensors' names.
WeightFile read_weight_file(const std::filesystem::path& path, const std::string& part);
/// Leaves packed weights packed, for a model that is only evaluated.
WeightFile read_unexpanded(const std::filesystem::path& path);
/// Gives those weights their values, in f32.
void expand_weights(WeightFile& file);

/// Writes atomically. Both formats keep the masks with their row groups.
void write_weight_file(const std::filesystem::path& path, const WeightFile& file,
                       const WriteOptions& options = {});

/// What reading would give after writing.
WeightFile as_written(const WeightFile& file, const WriteOptions& options);

/// Turns a checkpoint into a model by removing all that is under kTrainingPrefix.
void drop_training_state(WeightFile& file);

/// Copies the metadata and assets, all named "origin...", that record what imported weights were
/// called. A file made from imported weights needs them for the way back to PyTorch.
void copy_origin(const WeightFile& from, WeightFile& to);

}  // namespace shflbw
