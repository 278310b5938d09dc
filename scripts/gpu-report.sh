#!/usr/bin/env bash
# For the owner of an NVIDIA GPU: builds with CUDA in build-gpu/, checks the back end, times the
# paper's layers and models, and writes one page. Arguments go to gpu_report.py; see its --help.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
build=$root/build-gpu

install_packages python3
configure -DSHFLBW_CUDA=ON
compile shflbw
exec python3 "$root/scripts/gpu_report.py" --program "$build/shflbw" --out "$root/runs/gpu-report" "$@"
