// Runs a config as `shflbw run` does, with a progress display of its own.
//
//   run_config CONFIG.yaml FOLDER [KEY=VALUE...]

#include <iostream>

#include <shflbw/api/run.h>

int main(int count, char** words) try {
  if (count < 3) throw shflbw::InputError("usage: run_config CONFIG.yaml FOLDER [KEY=VALUE...]");
  shflbw::set_thread_count(0);
  shflbw::RunOptions options{.out = words[2], .overrides = {words + 3, words + count}};
  options.on_progress = [](const shflbw::RunProgress& progress) {
    if (progress.step % 100 == 0 || progress.step == progress.steps) {
      std::cout << progress.stage_type << ' ' << progress.step << '/' << progress.steps << ": loss "
                << progress.loss << '\n';
    }
    return true;
  };
  const shflbw::RunSummary summary = shflbw::run_config(words[1], options);
  if (summary.sparse) std::cout << summary.metric << ' ' << *summary.sparse << '\n';
  std::cout << "The model is " << summary.model.string() << '\n';
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
