#!/usr/bin/env bash
# Builds the wheel, installs it beside PyTorch, and tests it. The arguments go to pytest.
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
"$venv/bin/pytest" "$@" || status=1
# The lint treats PyTorch as untyped. This checks against its real types, as far as it has them.
"$venv/bin/mypy" --config-file= --strict --allow-untyped-calls --no-warn-return-any python/shflbw ||
  status=1
exit $status
