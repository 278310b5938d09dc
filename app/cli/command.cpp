#include <ostream>

#include <shflbw/app/cli/command.h>

namespace shflbw {

void Options::add_overrides(std::vector<std::string>& overrides) {
  add("--set", overrides, "Overrides a key of the config, as in stages.0.epochs=1; may be repeated")
      .value_name("KEY=VALUE")
      .one_at_a_time();
}

void Console::print(const Json& object, const std::string& text) const {
  if (ranks->is_first()) out << (json ? object.dump() + "\n" : text);
}

}  // namespace shflbw
