#include <algorithm>

#include <shflbw/core/check.h>
#include <shflbw/core/io/base64.h>
#include <shflbw/core/io/json.h>
#include <shflbw/core/io/json_value.h>
#include <shflbw/core/io/stored_tunings.h>
#include <shflbw/core/sparse/balance.h>

namespace shflbw {
namespace {

std::string encode_balance(const Balance& balance) {
  std::string exponents;
  for (const float factor : balance) exponents += static_cast<char>(balance_exponent(factor));
  return to_base64(exponents);
}

Balance decode_balance(const std::string& name, const JsonValue& tuning, const char* side) {
  Balance balance;
  if (!tuning.has(side)) return balance;
  for (const char exponent : from_base64(tuning[side].text(), "the balance of " + name))
    balance.push_back(balance_factor(static_cast<int8_t>(exponent)));
  return balance;
}

}  // namespace

std::optional<Tunings> read_tunings(const Metadata& metadata) {
  const auto text = metadata.find(kTuningKey);
  if (text == metadata.end()) return std::nullopt;
  Tunings tunings;
  for (const auto& [name, tuning] :
       JsonValue::parse(text->second, fmt::format("metadata '{}'", kTuningKey)).members()) {
    tunings[name] = {decode_balance(name, tuning, "input"), decode_balance(name, tuning, "output"),
                     tuning.has("f32") && tuning["f32"].boolean()};
  }
  return tunings;
}

void write_tunings(const Tunings& tunings, Metadata& metadata) {
  std::map<std::string, Json> members;
  for (const auto& [name, tuning] : tunings) {
    std::map<std::string, Json> parts;
    if (!tuning.input.empty()) parts["input"] = encode_balance(tuning.input);
    if (!tuning.output.empty()) parts["output"] = encode_balance(tuning.output);
    if (tuning.keeps_f32) parts["f32"] = true;
    if (!parts.empty()) members[name] = Json::sorted_object(parts);
  }
  metadata[kTuningKey] = Json::sorted_object(members).compact();
}

}  // namespace shflbw
