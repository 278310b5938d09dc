#!/usr/bin/env bash
# Installs what is missing, builds build/shflbw and runs configs/quickstart.yaml into a new folder
# under runs/. Arguments go to `shflbw run`, as in: scripts/quickstart.sh --set prune.sparsity=0.9
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

install_packages dataset-fashion-mnist
configure
compile shflbw

number=1
while [[ -e $root/runs/quickstart-$number ]]; do number=$((number + 1)); done
# The last --out or -o wins, so one among the arguments replaces this one.
exec "$build/shflbw" run "$root/configs/quickstart.yaml" --out "$root/runs/quickstart-$number" "$@"
