#!/usr/bin/env bash
# check-python-versions.sh OLDEST NEWEST: runs the Python tests with the oldest PyTorch that the
# manual claims on the first interpreter, and with the newest on the second. Further arguments go
# to pytest. Each takes about 6 GB.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

if (($# < 2)); then
  say "Usage: $0 python3.11 python3.13"
  exit 2
fi
cd "$root"
status=0

# test_with PYTHON REQUIREMENTS PYTEST_ARGUMENT...
test_with() {
  local venv=$root/.venv-versions/${2%.txt} wheel
  export PYTHON=$1
  wheel=$(scripts/build-wheel.sh -Ccmake.define.SHFLBW_WERROR=ON)
  install_requirements "$venv" "$root/tests/python/$2"
  "$venv/bin/pip" install --quiet --force-reinstall --no-deps "$wheel"
  PATH=$venv/bin:$PATH pytest "${@:3}" || status=1
}

# The tests of the ONNX path need the newer exporter.
test_with "$1" oldest.txt --ignore-glob '*/test_onnx*' --ignore-glob '*/test_manual.py' \
  --ignore-glob '*/test_hub_folders.py' "${@:3}"
test_with "$2" requirements.txt "${@:3}"
exit $status
