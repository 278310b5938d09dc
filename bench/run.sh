#!/usr/bin/env bash
# Compares shflbw with its peers and prints the tables of README.md; see --help.
# The first call installs about 6 GB of Python packages into .venv-peers, or into $PEERS_VENV.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../scripts/common.sh"

venv=${PEERS_VENV:-$root/.venv-peers}
install_packages libopenblas-openmp-dev python3-venv
install_requirements "$venv" "$root/bench/requirements.txt"
configure
compile model_worker
compile layer_peers
compile int8_peers
compile training_peers
exec "$venv/bin/python" "$root/bench/compare.py" --build "$build" "$@"
