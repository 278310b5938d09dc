#!/usr/bin/env bash
# Installs what is missing, builds everything and runs the tests. Arguments go to ctest, as in:
# scripts/test.sh -R ImageLoader
# Where there is a CUDA Toolkit it also builds and tests the CUDA back end, with or without a GPU.
# SHFLBW_CUDA_TESTS=OFF in the environment leaves that out.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

install_packages "${test_packages[@]}"
configure -DSHFLBW_TESTS=ON -DSHFLBW_CUDA_TESTS="${SHFLBW_CUDA_TESTS:-ON}"
compile all

# Two threads exercise the parallel code. They must sleep, not spin, since tests share the cores.
OMP_NUM_THREADS=2 OMP_WAIT_POLICY=passive ctest --test-dir "$build" --parallel "$(job_count)" \
  --output-on-failure --no-tests=error --timeout 600 "$@"
