#!/usr/bin/env bash
# check-bare-debian.sh NEW_FOLDER [RUN_OPTION...]: follows the manual in two bare Debian 12 trees.
# One clones HEAD, runs the README's two commands, makes the .deb and links the library through
# FetchContent. The other installs that .deb, runs the quickstart from it and uses find_package.
# Needs root and debootstrap. The options go to each quickstart. If CCACHE_DIR is set, the build
# shares that cache, and to that end has the flags of .ci/run.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

if (($# == 0)) || [[ -e $1 ]]; then
  say "Usage: $0 NEW_FOLDER [RUN_OPTION...]"
  exit 2
fi
# In a mount namespace of its own, nothing stays mounted in the trees.
if [[ -z ${SHFLBW_OWN_MOUNTS:-} ]]; then SHFLBW_OWN_MOUNTS=1 exec unshare --mount "$0" "$@"; fi
trees=$(realpath -m "$1")
shift

# inside TREE FUNCTION [ARGUMENT...]: runs one of the functions below, with a bare environment.
inside() {
  local tree=$trees/$1 cache=()
  mount -t proc proc "$tree/proc"
  mount -t sysfs -o ro sysfs "$tree/sys"
  mount -t tmpfs tmpfs "$tree/dev/shm"
  mount -t devpts devpts "$tree/dev/pts"
  if [[ -n ${CCACHE_DIR:-} ]]; then
    mount --mkdir --bind "$CCACHE_DIR" "$tree/ccache"
    cache=(CCACHE_DIR=/ccache CCACHE_BASEDIR=/root CCACHE_NOHASHDIR=1)
  fi
  chroot "$tree" env -i HOME=/root PATH=/usr/sbin:/usr/bin DEBIAN_FRONTEND=noninteractive \
    "${cache[@]}" bash -euxo pipefail -c "$(declare -f "$2"); cd /root; \"\$@\"" bash "${@:2}"
}

from_source() {
  if [[ -n ${CCACHE_DIR:-} ]]; then
    apt-get install -qq -y --no-install-recommends ccache
    echo 'set(SHFLBW_WERROR ON CACHE BOOL "")' >werror.cmake
    export CMAKE_TOOLCHAIN_FILE=/root/werror.cmake CMAKE_CXX_COMPILER_LAUNCHER=ccache
  fi
  cd shflbw
  scripts/quickstart.sh "$@"
  # MPI comes only with the tests' packages.
  grep 'has no MPI' <(OMPI_COMM_WORLD_SIZE=2 build/shflbw run configs/quickstart.yaml 2>&1)
  scripts/test.sh
  cpack --config build/CPackConfig.cmake -B /root/package

  apt-get install -qq -y --no-install-recommends git
  local fetched=(-DSHFLBW_REPOSITORY=/root/shflbw)
  if [[ -n ${CCACHE_DIR:-} ]]; then
    # With the same relative paths as the first build, the cache serves this one.
    mkdir -p build-examples/{include,_deps/shflbw-build}
    ln -s ../../include build-examples/_deps/shflbw-build/include
    fetched+=(-DFETCHCONTENT_SOURCE_DIR_SHFLBW=/root/shflbw -DCMAKE_BUILD_TYPE=Release)
  fi
  cmake -S examples -B build-examples -G Ninja "${fetched[@]}"
  cmake --build build-examples
  build-examples/own_model /tmp/own.safetensors
}

from_package() {
  local quickstart=(shflbw run /usr/share/shflbw/configs/quickstart.yaml "$@")
  apt-get install -qq -y --no-install-recommends ./shflbw_*.deb dataset-fashion-mnist
  shflbw --version
  "${quickstart[@]}" --out run

  dpkg-deb --field shflbw_*.deb Recommends | tr -d , |
    xargs apt-get install -qq -y --no-install-recommends cmake g++ make
  cmake -S /usr/share/doc/shflbw/examples -B examples
  cmake --build examples
  examples/own_model own.safetensors
}

mkdir -p "$trees"
debootstrap --variant=minbase bookworm "$trees/source" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"}
chroot "$trees/source" apt-get update -qq
cp -a "$trees/source" "$trees/package"
git clone --quiet "$root" "$trees/source/root/shflbw"
inside source from_source "$@"
cp "$trees"/source/root/package/shflbw_*.deb "$trees/package/root"
inside package from_package "$@"
say "All passed. $trees can be removed."
