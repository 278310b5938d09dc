#!/usr/bin/env bash
# check-gpu.sh [BUILD_FOLDER [CMAKE_OPTION...]]: builds the GPU's kernels, checks them against a plain
# product, and times the paper's layers against cuBLAS. It needs only CMake, the CUDA Toolkit and the
# C++ compiler that goes with it. The report is also written to BUILD_FOLDER/report.md.
set -euo pipefail

kernels=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
build=${1:-build-kernels-gpu}
cmake -S "$kernels" -B "$build" --log-level=WARNING -DSHFLBW_GPU_KERNELS=ON "${@:2}" >&2
cmake --build "$build" --parallel "$(getconf _NPROCESSORS_ONLN)" >&2
"$build/gpu_check" | tee "$build/report.md"
