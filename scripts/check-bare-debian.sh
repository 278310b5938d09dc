#!/usr/bin/env bash
# check-bare-debian.sh [--release 12|13|CODE_NAME] NEW_FOLDER [RUN_OPTION...]: follows the manual in
# two bare trees of that Debian release, by default 12.
# One clones HEAD, runs the README's two commands, makes the .deb and links the engine through
# FetchContent. The other installs that .deb, runs the quickstart from it and uses find_package.
# Needs root and debootstrap. The options go to each quickstart. If CCACHE_DIR is set, the build
# shares that cache, and to that end has the flags of .ci/run.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
# shellcheck source=scripts/bare_tree.sh
source "$root/scripts/bare_tree.sh"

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
  local fetched=(-DSHFLBW_REPOSITORY=/root/shflbw -DSHFLBW_ENGINE_ONLY=ON -DCMAKE_UNITY_BUILD=ON)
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

make_tree source
cp -a "$trees/source" "$trees/package"
git clone --quiet "$root" "$trees/source/root/shflbw"
inside source from_source "$@"
cp "$trees"/source/root/package/shflbw_*.deb "$trees/package/root"
inside package from_package "$@"
say "All passed. $trees can be removed."
