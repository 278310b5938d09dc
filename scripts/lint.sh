#!/usr/bin/env bash
# Checks format and lints C++, shell and Python: all of it, or what is under the folders given.
# Needs clang-format-19, clang-tidy-19, shellcheck, ruff and mypy; .ci/run installs them.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

folders=()
for folder in "${@:-$root}"; do
  folders+=("$(realpath --canonicalize-existing --relative-to="$root" "$folder")")
done
cd "$root"
failed=()

# check PATTERN COMMAND...: runs the command on the files whose paths match, if there are any.
check() {
  local pattern=$1 files
  shift
  mapfile -t files < <(find "${folders[@]}" \
    \( -path './build*' -o -path './.venv*' -o -path ./.git -o -path ./runs -o -path ./datasets \) \
    -prune -o -type f -print | grep -P "$pattern" | sort -u)
  if ((${#files[@]} == 0)); then return; fi
  say "$1: ${#files[@]} files"
  "$@" "${files[@]}" || failed+=("$1")
}

check '\.(h|cpp|cu|cuh)$' clang-format-19 --dry-run --Werror
check '\.sh$|\.ci/run$|/gpu_archive/' shellcheck --external-sources
check '\.pyi?$' ruff format --quiet --diff
check '\.pyi?$' ruff check --quiet
check '^(?!(\./)?tests/python/).*\.pyi?$' mypy
configure -DSHFLBW_TESTS=ON
check '\.(cpp|cu)$' scripts/tidy.py --build "$build" --jobs "${CMAKE_BUILD_PARALLEL_LEVEL:-$(job_count)}"

if ((${#failed[@]} > 0)); then
  say "Failed: ${failed[*]}"
  exit 1
fi
