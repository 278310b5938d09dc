#pragma once

#include <iostream>
#include <stdexcept>

#include <shflbw/core/io/json.h>
#include <shflbw/tasks/speed/layer_timing.h>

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

/// The whole of a program that prints a line of JSON for each case. Returns its exit status.
inline int print_timed_cases(const std::vector<std::string>& words,
                             Json (*time)(const BenchCase&, const BenchSettings&),
                             DType storage = DType::kF32) try {
  if (words.size() < 5)
    throw std::invalid_argument("usage: " + words[0] +
                                " THREADS SPARSITY[:VECTOR] SECONDS CASE...");
  set_thread_count(std::stoi(words[1]));
  BenchSettings settings{
      .sparsity = std::stod(words[2]), .storage = storage, .seconds = std::stod(words[3])};
  if (const size_t colon = words[2].find(':'); colon != std::string::npos)
    settings.vector = std::stol(words[2].substr(colon + 1));
  for (size_t i = 4; i < words.size(); ++i) {
    for (const BenchCase& shape : cases_named(words[i]))
      std::cout << time(shape, settings).dump() << '\n';
  }
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}

}  // namespace shflbw
