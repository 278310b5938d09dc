#include <shflbw/app/cli/sparsity_option.h>
#include <shflbw/core/io/json.h>
#include <shflbw/tasks/config/config.h>

namespace shflbw {

double parse_sparsity_option(const std::string& text) {
  const Config config =
      Config::parse(Json::object({{"--sparsity", text}}).dump(), "the command line");
  const double sparsity = config.root().share("--sparsity", kRequired, Range::below_one());
  config.finish();
  return sparsity;
}

}  // namespace shflbw
