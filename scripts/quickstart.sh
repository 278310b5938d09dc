#!/usr/bin/env bash
# Installs what is missing, builds build/shflbw and runs configs/quickstart.yaml into a new folder
# under runs/. Arguments go to `shflbw run`, as in: scripts/quickstart.sh --set prune.sparsity=0.9
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

install_packages dataset-fashion-mnist
configure
compile shflbw

if [[ " $* " != *" --out"[\ =]* ]]; then
  number=1
  while [[ -e $root/runs/quickstart-$number ]]; do number=$((number + 1)); done
  set -- "$@" --out "$root/runs/quickstart-$number"
fi
exec "$build/shflbw" run "$root/configs/quickstart.yaml" "$@"
