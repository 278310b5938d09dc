# shellcheck shell=bash
# Sourced by the other scripts: installs missing packages and builds. It prints to standard error.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
build=$root/build

build_packages=(
  g++ ca-certificates cmake ninja-build libcli11-dev libdnnl-dev libeigen3-dev libfmt-dev libhwy-dev
  libopencv-imgcodecs-dev libsentencepiece-dev libutf8proc-dev libyaml-cpp-dev nlohmann-json3-dev
  zlib1g-dev
)
# shellcheck disable=SC2034 # The scripts that source this one use it.
test_packages=(
  dataset-fashion-mnist dpkg-dev file libgmock-dev libgtest-dev libopenmpi-dev make
  openmpi-bin python3-numpy
)
# The GPU emulator's fibers.
if command -v nvcc >/dev/null || [[ -x /usr/local/cuda/bin/nvcc ]]; then
  test_packages+=(libboost-context-dev)
fi

say() {
  printf '%s\n' "$@" >&2
}

is_debian() {
  command -v apt-get >/dev/null && command -v dpkg-query >/dev/null
}

# install_packages NAME...: installs what is missing of those and of what the build needs.
install_packages() {
  set -- "${build_packages[@]}" "$@"
  if ! is_debian; then
    say "This is not Debian or Ubuntu, so nothing is installed for you. If the next step fails," \
      "install your system's equivalents of these Debian packages:" "  $*"
    return
  fi
  local package missing=() as_root=()
  for package in "$@"; do
    if ! dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed; then
      missing+=("$package")
    fi
  done
  if ((${#missing[@]} == 0)); then return; fi
  if (($(id -u) != 0)); then
    if ! command -v sudo >/dev/null; then
      say "Packages are missing and there is no sudo. As root, run:" \
        "  apt-get update && apt-get install ${missing[*]}"
      exit 1
    fi
    as_root=(sudo)
  fi
  say "Installing with ${as_root[*]:+sudo }apt-get: ${missing[*]}"
  # One unreachable third-party source fails the update, yet leaves the other lists usable.
  "${as_root[@]}" apt-get update -qq >&2 || say "Going on with the package lists that there are."
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq -y --no-install-recommends "${missing[@]}" >&2
}

# install_requirements VENV FILE: makes the Python environment if need be, and installs into it.
install_requirements() {
  if [[ ! -x $1/bin/pip ]]; then "${PYTHON:-python3}" -m venv "$1"; fi
  say "Installing what is missing of ${2#"$root"/} into $1"
  "$1/bin/pip" install --quiet --disable-pip-version-check --requirement "$2" >&2
}

# One job for each core, as far as each can have a gigabyte of memory.
job_count() {
  local cores gigabytes
  cores=$(env -u OMP_NUM_THREADS nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
  gigabytes=$(awk '/^MemTotal/ { print int($2 / 2^20) + 1 }' /proc/meminfo 2>/dev/null || true)
  echo $((${gigabytes:-cores} < cores ? gigabytes : cores))
}

# configure [CMAKE_OPTION...]: an existing build folder keeps its generator and other options.
configure() {
  if [[ ! -f $build/CMakeCache.txt ]]; then
    set -- -DCMAKE_UNITY_BUILD=ON "$@"
    if command -v ninja >/dev/null; then set -- -G Ninja "$@"; fi
    if command -v ccache >/dev/null; then set -- -DCMAKE_CXX_COMPILER_LAUNCHER=ccache "$@"; fi
  fi
  cmake -S "$root" -B "$build" --log-level=WARNING "$@" >&2
}

# compile TARGET...
compile() {
  cmake --build "$build" --parallel "${CMAKE_BUILD_PARALLEL_LEVEL:-$(job_count)}" --target "$@" >&2
}
