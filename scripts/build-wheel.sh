#!/usr/bin/env bash
# Builds a wheel that carries the libraries it needs, into dist/, and prints its path.
# It is for this Python version, and for systems whose C library is no older than this one's.
# With --onnx first, it builds the small wheel of the ONNX Runtime operators alone, for any Python.
# The other arguments go to `pip wheel`.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

project=$root
work=$root/build-wheel
duration="about five minutes"
if [[ ${1:-} == --onnx ]]; then
  shift
  project=$root/onnx
  work=$root/build-wheel-onnx
  duration="about two minutes"
fi

install_packages python3-dev python3-venv
venv=$root/.venv-wheel
install_requirements "$venv" "$root/python/requirements.txt"
# manylinux counts on these two, which Debian's OpenCV loads but a slim container lacks. auditwheel
# has no option to carry them all the same, so they are struck from its list.
sed -i -E 's/"lib(X11|expat)\.so\.[0-9]+"/"none"/g' \
  "$venv"/lib/python*/site-packages/auditwheel/policy/manylinux-policy.json
if command -v ccache >/dev/null; then set -- -Ccmake.define.CMAKE_CXX_COMPILER_LAUNCHER=ccache "$@"; fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export PATH=$venv/bin:$PATH CMAKE_BUILD_PARALLEL_LEVEL=${CMAKE_BUILD_PARALLEL_LEVEL:-$(job_count)}
say "Building the wheel, which takes $duration on two cores"
pip wheel --quiet --no-build-isolation --no-deps --wheel-dir "$scratch" \
  -Cbuild-dir="$work" "$@" "$project" >&2
auditwheel repair --wheel-dir "$scratch/repaired" "$scratch"/*.whl >&2
mkdir -p "$root/dist"
for wheel in "$scratch"/repaired/*.whl; do
  mv "$wheel" "$root/dist"
  echo "$root/dist/${wheel##*/}"
done
