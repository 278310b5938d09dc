#pragma once

#include <string>
#include <string_view>

namespace shflbw {

/// RFC 4648, with padding.
std::string to_base64(std::string_view bytes);

/// Throws an InputError about `what` if the text is not base64.
std::string from_base64(std::string_view text, std::string_view what);

}  // namespace shflbw
