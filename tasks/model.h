#pragma once

#include <filesystem>
#include <functional>
#include <iosfwd>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include <shflbw/core/collectives.h>
#include <shflbw/core/io/json.h>
#include <shflbw/core/io/weight_file.h>
#include <shflbw/layers/module.h>

namespace shflbw {

class Model;
class Task;

struct Scores {
  /// The task's metric, top-1 or BLEU, in percent.
  double value = 0;
  /// What `eval --json` prints: top1 and top5, or bleu, chrf and signature; and count.
  Json details;
  /// What `eval` prints, ending in a newline.
  std::string text;
};

/// The options of `eval`. What is empty or zero was not given; a model refuses, with an InputError,
/// those of the other kind.
struct EvalRequest {
  std::filesystem::path data;
  std::filesystem::path source;
  std::vector<std::filesystem::path> references;
  int64_t batch_size = 0;
  /// Only the first examples.
  int64_t limit = 0;
  int64_t beam = 0;
  /// BLEU's: one of bleu_tokenizers().
  std::string tokenize;
  bool lowercase = false;
  /// Counts unreadable images and goes on.
  bool skip_unreadable = false;
  /// Of a `source` that holds the references too; see ColumnChoice.
  std::vector<std::string> columns = {};
};

/// The examples for a cut without training. What is empty or zero was not given.
struct SampleRequest {
  std::filesystem::path data;
  std::filesystem::path source;
  std::vector<std::filesystem::path> references;
  /// How many examples calibrate, and how many others are scored.
  int64_t count = 0;
  int64_t limit = 0;
  /// As in EvalRequest.
  std::string tokenize = {};
  std::vector<std::string> columns = {};
  /// If it is given, the sample also has the examples for so many steps of recovery, as far as the
  /// data goes.
  std::optional<int64_t> recovery_steps = {};
};

struct Sample {
  /// One epoch of its training batches is the calibration set, and its test split holds others.
  std::unique_ptr<Task> task;
  /// If false there are no labels or references, and the dense model's answers stand in for them.
  bool has_answers = false;
  /// How many examples calibrate, and how many are scored.
  int64_t calibrating = 0;
  int64_t scored = 0;
  /// Null unless it was asked for. It trains on the calibrating examples and others, varied, and
  /// its validation batches are some of those that are scored.
  std::unique_ptr<Task> recovery;
};

/// How many of `available` examples calibrate, if the rest must serve for scoring. So many `copies`
/// of them have been left out. `source` names them in the error for too few.
int64_t calibration_share(int64_t available, int64_t copies, int64_t wanted,
                          const std::filesystem::path& source);

/// Says that so many examples of `source` were left out as copies, if any were.
void warn_of_copies(int64_t count, const std::filesystem::path& source, std::ostream& log);

/// One piece of typical inference, to be timed. Its inputs are ready, and it does the same work on
/// every copy of a model.
struct Workload {
  /// "64 images of 224 x 224"
  std::string description;
  std::function<void(Model& model)> run;
};

/// A network with all that it needs to be used: preprocessing and class names, or a tokenizer and
/// decoding settings. To evaluate it, move and pack its network first; its functions bring inputs
/// to the network's device, hold their own NoGrad and leave the network's mode alone.
class Model {
 public:
  virtual ~Model() = default;

  virtual Module& network() const = 0;
  /// Adds all but the weights: the config under kModelConfigKey, and any assets.
  virtual void describe(WeightFile& file) const = 0;

  /// The ranks divide the examples, and all get the scores of the whole. Warnings go to `log`.
  virtual Scores evaluate(const EvalRequest& request, Ranks& ranks, std::ostream& log) = 0;
  /// The model must be packed, and outlive the result. Progress and warnings go to `log`.
  virtual Sample open_sample(const SampleRequest& request, std::ostream& log) const = 0;
  /// On made-up inputs, for `bench`. A `batch_size` of 0 picks a usual one.
  virtual Workload workload(int64_t batch_size) const = 0;
  /// A small one whose inputs excite the layers about as real ones do.
  virtual Workload lifelike_workload() const { return workload(4); }
};

/// What a model's kernels keep their weights as.
struct KernelTypes {
  DType storage = DType::kF32;
  /// Globs of the layers that stay f32 whatever `storage` is.
  std::vector<std::string> f32_layers = {};
};

/// The whole model. The tensors are shared with the network, not copied.
WeightFile to_weight_file(const Model& model);

/// A new model on the host, with the file's weights and masks. `source` names the file in errors.
std::unique_ptr<Model> restore_model(const WeightFile& file, const std::string& source);

/// Reads a model file or a checkpoint, and packs it for evaluation on `device`. For int8 it is
/// tuned first, unless it has been, and the layers that stay in f32 are named on std::clog.
std::unique_ptr<Model> load_model(const std::filesystem::path& path, Device device, Kernels kernels,
                                  const KernelTypes& types = {});

/// The same for a model that is only evaluated as it is. On the CPU, packed weights go straight to
/// their kernels, which keep the only copy, so the model cannot be copied, saved or packed again.
std::unique_ptr<Model> load_packed_model(const std::filesystem::path& path, Device device,
                                         Kernels kernels, const KernelTypes& types = {});

/// Throws an InputError unless the device has kernels for weights kept as `storage`.
void require_device_for(DType storage, Device device);

/// Packs every weight. Throws an InputError if a glob of `types` matches no layer.
void pack_as(Module& network, Kernels kernels, const KernelTypes& types);

/// An independent model on the same device, in training mode.
std::unique_ptr<Model> copy_model(const Model& model);

}  // namespace shflbw
