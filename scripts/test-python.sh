#!/usr/bin/env bash
# Builds the wheel, installs it beside PyTorch, and tests it. The arguments go to pytest.
# Then it runs the small wheel of the operators in the oldest ONNX Runtime.
# The first call installs about 6 GB of Python packages into .venv-python, or into $PYTHON_VENV.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

wheel=$("$root/scripts/build-wheel.sh" -Ccmake.define.SHFLBW_WERROR=ON)
venv=${PYTHON_VENV:-$root/.venv-python}
install_requirements "$venv" "$root/tests/python/requirements.txt"
"$venv/bin/pip" install --quiet --force-reinstall --no-deps "$wheel" >&2

cd "$root"
status=0
if (($(stat --format %s "$wheel") > 35000000)); then
  say "$wheel is larger than 35 MB"
  status=1
fi
"$venv/bin/pytest" "$@" || status=1
# The lint treats PyTorch as untyped. This checks against its real types, as far as it has them.
"$venv/bin/mypy" --config-file= --strict --allow-untyped-calls --no-warn-return-any python/shflbw ||
  status=1

small_wheel=$("$root/scripts/build-wheel.sh" --onnx -Ccmake.define.SHFLBW_WERROR=ON)
if (($(stat --format %s "$small_wheel") > 5000000)); then
  say "$small_wheel is larger than 5 MB"
  status=1
fi
server=$root/.venv-serving
install_requirements "$server" "$root/tests/serving/requirements.txt"
"$server/bin/pip" install --quiet --force-reinstall --no-deps "$small_wheel" >&2
library=$("$server/bin/python" -c 'import shflbw_onnx; print(shflbw_onnx.library())')
"$server/bin/python" tests/serving/run_stored.py "$library" || status=1
exit $status
