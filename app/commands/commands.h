#pragma once

// Each command is one file in this folder, which defines its make function.

#include <shflbw/app/cli/command.h>

namespace shflbw {

std::unique_ptr<Command> make_run_command();
std::unique_ptr<Command> make_sweep_command();
std::unique_ptr<Command> make_eval_command();
std::unique_ptr<Command> make_classify_command();
std::unique_ptr<Command> make_translate_command();
std::unique_ptr<Command> make_score_command();
std::unique_ptr<Command> make_import_command();
std::unique_ptr<Command> make_prune_command();
std::unique_ptr<Command> make_export_command();
std::unique_ptr<Command> make_inspect_command();
std::unique_ptr<Command> make_bench_command();
std::unique_ptr<Command> make_selftest_command();

}  // namespace shflbw
