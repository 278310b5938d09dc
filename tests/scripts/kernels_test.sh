#!/usr/bin/env bash
# kernels_test.sh cpu | gpu TOOLKIT_BIN: a copy of kernels/ builds with nothing else of ours.
set -euo pipefail

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp -r "$(dirname "${BASH_SOURCE[0]}")/../../kernels" "$work"
cd "$work"

if [[ $1 == cpu ]]; then
  # Full optimisation would take a minute longer.
  cmake -S kernels -B build --log-level=WARNING -DCMAKE_UNITY_BUILD=ON -DCMAKE_CXX_FLAGS_RELEASE=-O1
  cmake --build build --parallel 2
  build/kernels_example | grep '^4 5 6 6 1 -5 2 -6 on .* int8$'
  if ldd build/kernels_example | grep -E 'omp|dnnl|fmt'; then exit 1; fi
else
  status=0
  PATH=$2:$PATH CUDA_VISIBLE_DEVICES=-1 CUDAARCHS=80-virtual kernels/check-gpu.sh build || status=$?
  ((status == 77))
  grep 'no GPU' build/report.md
fi
