#!/usr/bin/env bash
# check-arm64.sh [--release 12|13|CODE_NAME] NEW_FOLDER: cross-builds the whole program of HEAD for
# 64-bit ARM in a bare Debian tree, and runs its self-test on qemu-user. Needs root and debootstrap.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
# shellcheck source=scripts/bare_tree.sh
source "$root/scripts/bare_tree.sh"

# The arguments are the libraries that are built for each architecture.
cross_build() {
  dpkg --add-architecture arm64
  apt-get update -qq
  apt-get install -qq -y --no-install-recommends g++-aarch64-linux-gnu cmake ninja-build qemu-user \
    libcli11-dev libeigen3-dev nlohmann-json3-dev libstdc++6:arm64 "${@/%/:arm64}"
  cd shflbw
  cmake -S . -B build -G Ninja -DCMAKE_UNITY_BUILD=ON -DSHFLBW_WERROR=ON -DSHFLBW_MPI=OFF \
    -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
    -DCMAKE_C_COMPILER=aarch64-linux-gnu-gcc -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++
  cmake --build build --parallel "$(nproc)" --target shflbw
  local program=(qemu-aarch64 -cpu neoverse-n1 build/shflbw)
  "${program[@]}" selftest
  "${program[@]}" bench --shape 64,30,64 --seconds 0 | grep 'sparse neon'
}

make_tree arm64
git clone --quiet "$root" "$trees/arm64/root/shflbw"
inside arm64 cross_build lib{dnnl,fmt,hwy,opencv-imgcodecs,sentencepiece,utf8proc,yaml-cpp}-dev zlib1g-dev
say "All passed. $trees can be removed."
