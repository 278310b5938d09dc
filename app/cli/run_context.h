#pragma once

#include <shflbw/app/cli/command.h>
#include <shflbw/train/loop/run_context.h>

namespace shflbw {

inline RunContext run_context_of(const Console& console) {
  return {.log = console.err,
          .log_is_terminal = console.err_is_terminal,
          .device = console.device,
          .ranks = console.ranks,
          .stops_on_signals = true};
}

}  // namespace shflbw
