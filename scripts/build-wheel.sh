#!/usr/bin/env bash
# Builds a wheel that carries the libraries it needs and their licences, into dist/, and prints its
# path. It is for systems whose C library is no older than this one's. Built with Python 3.12 or
# later, it serves all of those; PYTHON chooses the interpreter.
# With --onnx first, it builds the small wheel of the ONNX Runtime operators alone, for any Python.
# The other arguments go to `pip wheel`.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
# shellcheck source=scripts/bundle.sh
source "$root/scripts/bundle.sh"

install_packages python3-dev python3-venv
if [[ ${1:-} == --onnx ]]; then
  shift
  project=$root/onnx
  work=$root/build-wheel-onnx
  duration="about two minutes"
else
  project=$root
  work=$root/build-wheel
  duration="about five minutes"
  build_small_opencv
  set -- -Ccmake.define.SHFLBW_SMALL_OPENCV="$small_opencv" "$@"
fi
venv=$root/.venv-wheel-$("${PYTHON:-python3}" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
install_requirements "$venv" "$root/python/requirements.txt"
if command -v ccache >/dev/null; then set -- -Ccmake.define.CMAKE_CXX_COMPILER_LAUNCHER=ccache "$@"; fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export PATH=$venv/bin:$PATH CMAKE_BUILD_PARALLEL_LEVEL=${CMAKE_BUILD_PARALLEL_LEVEL:-$(job_count)}
say "Building the wheel, which takes $duration on two cores"
pip wheel --quiet --no-build-isolation --no-deps --wheel-dir "$scratch" \
  -Cbuild-dir="$work" "$@" "$project" >&2
auditwheel repair --wheel-dir "$scratch/repaired" "$scratch"/*.whl >&2
wheel unpack --dest "$scratch/tree" "$scratch"/repaired/*.whl >&2

tree=$(echo "$scratch"/tree/*)
licences=$(echo "$tree"/*.dist-info)/licenses/bundled
mkdir -p "$licences" "$scratch/packed" "$root/dist"
if [[ $project == "$root" ]]; then
  collect_licences "$licences" "$tree"/shflbw.libs/*
  cp "$venv"/lib/python*/site-packages/nanobind-*.dist-info/licenses/LICENSE "$licences/nanobind.txt"
else
  copy_licence "$licences" libhwy-dev
fi
wheel pack --dest-dir "$scratch/packed" "$tree" >&2
for wheel in "$scratch"/packed/*.whl; do
  mv "$wheel" "$root/dist"
  echo "$root/dist/${wheel##*/}"
done
