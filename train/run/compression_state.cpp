#include <cmath>

#include <shflbw/core/check.h>
#include <shflbw/core/io/json.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/train/loop/checkpoint.h>
#include <shflbw/train/run/compression_state.h>

namespace shflbw {
namespace {

void insert_network(WeightFile& file, const std::string& prefix, const WeightFile& network) {
  insert_with_prefix(file.tensors, prefix, network.tensors);
  for (const auto& [name, mask] : network.masks) file.masks[prefix + name] = mask;
}

WeightFile network_under(const WeightFile& file, const std::string& prefix) {
  WeightFile network;
  network.tensors = tensors_under(file.tensors, prefix);
  for (const auto& [name, mask] : file.masks) {
    if (name.starts_with(prefix)) network.masks[name.substr(prefix.size())] = mask;
  }
  return network;
}

}  // namespace

void CompressionState::write(const std::filesystem::path& path) const {
  Json tried = Json::list();
  for (const prune::Trial& trial : trials) tried.push(prune::to_json(trial));
  WeightFile file;
  file.metadata["compression"] =
      Json::object({{"identity", identity}, {"trials", tried}, {"step", step}}).dump();
  file.metadata["prices"] = prices.to_json();
  insert_network(file, "best.", best);
  insert_network(file, "current.", current);
  insert_with_prefix(file.tensors, "stage.", stage);
  // A file without tensors could not be read.
  file.tensors["trials"] = Tensor::from(std::vector<int64_t>{std::ssize(trials)});
  write_weight_file(path, file);
}

CompressionState CompressionState::read(const std::filesystem::path& path) {
  const WeightFile file = read_weight_file(path);
  if (!file.metadata.contains("compression") || !file.metadata.contains("prices"))
    fail_input("{} is not the saved work of 'shflbw prune'; move it away", path.string());
  const JsonValue json = JsonValue::parse(file.metadata.at("compression"), path.string());
  CompressionState state{
      .identity = json["identity"].text(),
      .prices = prune::Prices::from_json(file.metadata.at("prices"), path.string()),
      .best = network_under(file, "best."),
      .current = network_under(file, "current."),
      .stage = tensors_under(file.tensors, "stage.")};
  if (json.has("step")) state.step = json["step"].integer();
  for (const JsonValue& trial : json["trials"].items()) {
    const double score = trial.has("score") ? trial["score"].number() : std::nan("");
    state.trials.push_back(
        {trial["sparsity"].number(), score, trial["noise"].number(), trial["speedup"].number()});
  }
  return state;
}

}  // namespace shflbw
