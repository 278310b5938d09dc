#pragma once

#include <functional>

#include <shflbw/core/collectives.h>

namespace shflbw::test {

/// Runs `body` on `count` threads that are ranks to each other, so that a test can look into each
/// of them. Their tensors must be on the host, and `body` must not throw.
void on_thread_ranks(int count, const std::function<void(Ranks& ranks)>& body);

}  // namespace shflbw::test
