#pragma once

// What the trainer needs from a family of models. A family is one row in families.cpp.

#include <filesystem>
#include <functional>
#include <iosfwd>
#include <memory>
#include <string>
#include <vector>

#include <shflbw/core/autograd.h>
#include <shflbw/tasks/config/config.h>
#include <shflbw/tasks/model.h>

namespace shflbw {

/// Examples on the task's device. The trainer sums a loss over the labels and divides by the
/// counts of all batches of a step, so a step may be split in any way.
struct Batch {
  /// Logits [..., C] from the network of the task's model, or of a copy such as a teacher.
  std::function<Variable(Module& network)> forward;
  /// i32 [...]; negative where there is only padding.
  Tensor labels;
  /// The labels that are not negative. If there are none, the batch is empty and cannot be run.
  int64_t count = 0;
};

/// What one rank takes of the training data: one of the `parts` of one batch in `stride`.
struct BatchShare {
  int part = 0;
  int parts = 1;
  int stride = 1;

  bool operator==(const BatchShare&) const = default;
};

enum class Split : uint8_t { kValidation, kTest };

/// The data of a run.
class Task {
 public:
  virtual ~Task() = default;

  /// "top1" or "bleu".
  virtual std::string metric() const = 0;
  /// What Batch::count counts: "images" or "tokens".
  virtual std::string unit() const = 0;
  /// One line for the plan: "60,000 training and 10,000 test images in 10 classes".
  virtual std::string description() const = 0;

  /// At least 1, and the same in every epoch.
  virtual int64_t batches_per_epoch() const = 0;
  /// Depends on the seed and the arguments alone, which makes resuming exact. Calls mostly come in
  /// order, so reading ahead pays, but may start or jump anywhere. A part may be empty.
  virtual Batch training_batch(int64_t epoch, int64_t index, const BatchShare& share) = 0;
  /// That batch's `count`. A step needs all its counts before it loads the first batch, so a task
  /// whose batches are costly should answer without making one.
  virtual int64_t training_count(int64_t epoch, int64_t index, const BatchShare& share) {
    return training_batch(epoch, index, share).count;
  }

  virtual bool has(Split split) const = 0;
  /// What results call Split::kTest: "test", or "train" if training examples stand in for it.
  virtual std::string test_split_name() const { return "test"; }
  /// Shows `visit` this rank's part of the validation split, without augmentation, for its loss.
  virtual void for_each_validation_batch(const Ranks& ranks,
                                         const std::function<void(const Batch&)>& visit) = 0;
  /// Scores a model in evaluation mode: the task's own, or a copy. The ranks divide the examples.
  virtual Scores evaluate(Model& model, Split split, Ranks& ranks) = 0;
  /// Inference on a batch of real examples.
  virtual Workload workload() = 0;
};

struct TaskContext {
  /// For progress and warnings.
  std::ostream& log;
  uint64_t seed = 0;
  Device device = Device::kCpu;
  /// The weights that will be loaded: `model.init`, a checkpoint, or those being imported; null if
  /// there are none. If it is_model_file, its tokenizer or class names are the ones to use.
  const WeightFile* start = nullptr;
};

/// A family's part of a config, read but not yet acted on.
class TaskSetup {
 public:
  virtual ~TaskSetup() = default;

  /// A model on the host whose parameters are still to be initialised or loaded. It reads no more
  /// of the data than it must, since `import` calls it too.
  virtual std::unique_ptr<Model> make_model(const TaskContext& context) = 0;
  /// After make_model: the tensors that start from random values though there are weights to start
  /// from, which are those of a classifier for other classes.
  virtual std::vector<std::string> new_tensors() const { return {}; }
  /// Opens the data for the result of make_model, which outlives the task.
  virtual std::unique_ptr<Task> open(Model& model, const TaskContext& context) = 0;
};

struct ModelFamily {
  /// Values of `model.type`.
  std::vector<std::string> types;
  /// Reads `model` (but for `type` and `init`), `data` and any section of its own, such as
  /// `decode`, from the root of a run's config. It touches no file.
  std::unique_ptr<TaskSetup> (*read_setup)(const std::string& type, const Section& root);
  /// Reads what Model::describe wrote and returns what builds that model, without its weights. The
  /// builder is called only if `root` had no faults.
  std::function<std::unique_ptr<Model>()> (*read_model)(const std::string& type,
                                                        const Section& root,
                                                        const WeightFile& file);
};

std::vector<ModelFamily> model_families();

/// Reads `model.type`, and leaves the rest to that family. Null after a fault in the type.
std::unique_ptr<TaskSetup> read_task_setup(const Section& root);

}  // namespace shflbw
