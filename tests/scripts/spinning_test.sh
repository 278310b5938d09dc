#!/usr/bin/env bash
# spinning_test.sh PROGRAM: asks GCC's OpenMP runtime how long the program's threads spin.
set -euo pipefail
unset OMP_WAIT_POLICY GOMP_SPINCOUNT

spins_under() {
  env "$@" OMP_DISPLAY_ENV=verbose "$program" --version 2>&1 | sed -n "s/.*GOMP_SPINCOUNT = '\(.*\)'/\1/p"
}

program=$1
if [[ -z $(spins_under) ]]; then exit 77; fi
set -x
# The count suits the processor, and is at most 200,000. The runtime's own is 300,000.
(($(spins_under) > 0 && $(spins_under) <= 200000))
(($(spins_under GOMP_SPINCOUNT=77) == 77))
(($(spins_under OMP_WAIT_POLICY=passive) == 0))
(($(spins_under OMP_WAIT_POLICY=active) > 1000000))
