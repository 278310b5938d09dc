#include <array>
#include <charconv>
#include <stdexcept>

#include <shflbw/kernels/check.h>

namespace shflbw::detail {

std::string shortest_text(double number) {
  std::array<char, 32> digits{};
  return {digits.data(), std::to_chars(digits.data(), &digits.back(), number).ptr};
}

void fail_contract(std::string_view message, std::initializer_list<std::string> texts) {
  std::string filled;
  for (const std::string& text : texts) {
    const size_t gap = message.find("{}");
    if (gap == std::string_view::npos) break;
    filled.append(message.substr(0, gap)).append(text);
    message.remove_prefix(gap + 2);
  }
  throw std::invalid_argument(filled.append(message));
}

}  // namespace shflbw::detail
