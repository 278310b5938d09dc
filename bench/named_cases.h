#pragma once

#include <stdexcept>

#include <shflbw/tasks/speed/cases.h>

namespace shflbw {

/// `text` is M,N,K, or transformer:CAP, gnmt:CAP or resnet50:BATCH.
inline std::vector<BenchCase> cases_named(const std::string& text) {
  const size_t colon = text.find(':');
  if (colon == std::string::npos) return {parse_bench_shape(text)};
  const std::string suite = text.substr(0, colon);
  const int64_t size = std::stol(text.substr(colon + 1));
  if (suite == "transformer") return transformer_suite(size);
  if (suite == "gnmt") return gnmt_suite(size);
  if (suite == "resnet50") return resnet50_suite(size);
  throw std::invalid_argument("there is no suite " + suite);
}

}  // namespace shflbw
