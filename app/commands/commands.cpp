#include <shflbw/app/commands/commands.h>

namespace shflbw {

std::vector<CommandEntry> all_commands() {
  return {
      // Training
      {"run", "Trains, prunes, evaluates and exports as a config says", make_run_command},
      {"sweep", "Runs a grid of pruning settings and plots score against speed",
       make_sweep_command},
      {"eval", "Scores a model: top-1 on images, or BLEU on text", make_eval_command},
      // Images
      {"classify", "Names the likeliest classes of images", make_classify_command},
      // Text
      {"translate", "Translates standard input, a line for a line", make_translate_command},
      {"score", "Scores any system's translations with BLEU or chrF", make_score_command},
      // Weight files
      {"import", "Turns PyTorch or Marian weights into a model", make_import_command},
      {"prune", "Masks the matrices of any weight file, with no data", make_prune_command},
      {"export", "Writes a checkpoint or a model as sparse or dense weights", make_export_command},
      {"inspect", "Lists each layer's shape, pattern, sparsity and bytes", make_inspect_command},
      // Speed
      {"bench", "Times the sparse kernels against the dense ones", make_bench_command},
      {"selftest", "Checks every op and kernel of a device against a reference",
       make_selftest_command},
  };
}

}  // namespace shflbw
