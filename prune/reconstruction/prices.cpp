#include <shflbw/core/check.h>
#include <shflbw/core/io/json.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/prune/reconstruction/prices.h>

namespace shflbw::prune {

std::string Prices::to_json() const {
  Json list = Json::list();
  for (const auto& [number, layer] : layers) {
    Json curve = Json::list();
    for (const auto& [density, error] : layer.curve)
      curve.push(Json::object({{"density", density}, {"error", error}}));
    list.push(Json::object(
        {{"layer", number}, {"multiply_adds", layer.multiply_adds}, {"curve", curve}}));
  }
  return list.compact();
}

Prices Prices::from_json(std::string_view text, const std::string& source) {
  Prices prices;
  for (const JsonValue& entry : JsonValue::parse(text, source).items()) {
    PricedLayer& layer = prices.layers[entry["layer"].integer()];
    layer.multiply_adds = entry["multiply_adds"].number();
    for (const JsonValue& point : entry["curve"].items())
      layer.curve.push_back({point["density"].number(), point["error"].number()});
    if (layer.curve.empty()) fail_input("{} is damaged: a layer has no prices", source);
  }
  return prices;
}

}  // namespace shflbw::prune
