#include <shflbw/app/cli/weight_input.h>
#include <shflbw/app/commands/commands.h>
#include <shflbw/app/commands/weight_listing.h>
#include <shflbw/core/check.h>
#include <shflbw/core/io/masked_weight.h>
#include <shflbw/core/text/format.h>
#include <shflbw/core/text/table.h>
#include <shflbw/tasks/import/foreign_weights.h>
#include <shflbw/tasks/model.h>

namespace shflbw {
namespace {

struct TensorTotals {
  int64_t tensors = 0;
  int64_t values = 0;
  int64_t bytes = 0;
  int64_t dense_bytes = 0;

  void add(const Tensor& tensor, int64_t stored_bytes) {
    ++tensors;
    values += tensor.size();
    bytes += stored_bytes;
    dense_bytes += tensor.bytes();
  }
};

/// With a scale for each row, if `type` is int8.
int64_t dense_bytes(const Tensor& tensor, DType type) {
  return type == DType::kI8 ? tensor.size() + tensor.dim(0) * size_of(DType::kF32) : tensor.bytes();
}

std::string shown_name(const ListedTensor& layer) {
  return layer.name + (layer.aliases.empty() ? "" : " (tied)");
}

std::string pruned_line(const TensorTotals& pruned, double sparsity) {
  if (pruned.tensors == 0) return "No layer is pruned.\n";
  return fmt::format(
      "Pruned: {} layer{} at {} sparsity, {} in place of {} ({})\n", pruned.tensors,
      pruned.tensors == 1 ? "" : "s", format_percent(sparsity), format_bytes(pruned.bytes),
      format_bytes(pruned.dense_bytes),
      format_percent(static_cast<double>(pruned.bytes) / static_cast<double>(pruned.dense_bytes)));
}

class InspectCommand final : public Command {
 public:
  void declare(Options& options) override {
    add_weight_input(options, input_, "FILE",
                     "A model, a checkpoint, any weight file or a model's folder");
    options.add("--all", lists_all_, "Also lists biases, norms and other vectors");
  }

  void run(const Console& console) override {
    WeightFile file = read_weights(input_, console.err);
    const size_t entries = file.tensors.size() + file.metadata.size();
    drop_training_state(file);
    const bool is_checkpoint = file.tensors.size() + file.metadata.size() < entries;
    const char* kind = is_checkpoint ? "checkpoint" : is_model_file(file) ? "model" : "weights";

    Table table({"layer", "shape", "type", "pattern", "sparsity", "bytes"}, "llllrr");
    Json layers = Json::list();
    TensorTotals all;
    TensorTotals pruned;
    for (const ListedTensor& layer : list_tensors(file)) {
      const Tensor& tensor = *layer.tensor;
      const DType type = file.int8_names.contains(layer.name) ? DType::kI8 : tensor.dtype();
      const int64_t bytes = layer.mask != nullptr && file.was_packed
                                ? packed_bytes(*layer.mask, type)
                                : dense_bytes(tensor, type);
      all.add(tensor, bytes);
      if (layer.mask != nullptr) pruned.add(tensor, bytes);
      if (tensor.rank() < 2 && !lists_all_) continue;
      layers.push(layer.json().set("bytes", bytes).set("dense_bytes", tensor.bytes()));
      table.add({shown_name(layer), to_string(tensor.shape()), std::string(to_string(type)),
                 layer.pattern_and_vector(), format_percent(layer.sparsity()),
                 format_bytes(bytes)});
    }

    const double sparsity = masked_sparsity(file);
    const Json result = Json::object({{"kind", kind},
                                      {"layers", layers},
                                      {"values", all.values},
                                      {"bytes", all.bytes},
                                      {"dense_bytes", all.dense_bytes},
                                      {"sparsity", sparsity},
                                      {"pruned_bytes", pruned.bytes},
                                      {"pruned_dense_bytes", pruned.dense_bytes}});
    console.print(result,
                  fmt::format("{}\n{}Whole {}: {} tensors, {} values, {}\n", table.str(),
                              pruned_line(pruned, sparsity), is_model_file(file) ? "model" : "file",
                              all.tensors, format_count(all.values), format_bytes(all.bytes)));
  }

 private:
  WeightSource input_;
  bool lists_all_ = false;
};

}  // namespace

std::unique_ptr<Command> make_inspect_command() {
  return std::make_unique<InspectCommand>();
}

}  // namespace shflbw
