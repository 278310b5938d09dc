#include <shflbw/layers/state.h>
#include <shflbw/train/plan/run_config.h>
#include <shflbw/train/run/imported_model.h>

namespace shflbw {

std::unique_ptr<Model> imported_model(const WeightFile& weights, const std::string& source,
                                      const Config& config, std::ostream& log) {
  const RunConfig run = read_run_config(config);
  std::unique_ptr<Model> model =
      run.task->make_model({.log = log, .seed = run.seed, .start = &weights});
  load_state(model->network(), weights, source);
  return model;
}

}  // namespace shflbw
