#!/usr/bin/env bash
# check-kernels.sh [--short] [avx512|neon]...: runs the sparse kernels of the instruction sets that
# this machine may lack, and compares a hash of each result with that of its own AVX2 kernels.
# AVX-512 runs on Bochs, and NEON is cross-compiled and runs on qemu-user. --short takes 100 random
# layers in place of 2,000. It needs an x86-64 Debian with AVX2, and installs what is missing.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

layers=2000
if [[ ${1:-} == --short ]]; then
  layers=100
  shift
fi
if (($# == 0)); then set -- avx512 neon; fi
work=$build/kernels
mkdir -p "$work"

# build_for ARCHITECTURE: a static program of the kernels alone, with the product's optimisation.
build_for() {
  local compiler=("$1-linux-gnu-g++" -std=c++20 -O3 -DNDEBUG -fno-math-errno -fno-trapping-math
    -ffp-contract=fast -fopenmp -DFMT_HEADER_ONLY -I"$build/include" -I"$root/tests"
    -isystem /usr/include/eigen3)
  if command -v ccache >/dev/null; then compiler=(ccache "${compiler[@]}"); fi
  local source
  for source in "$root"/core/{block_cache,conv_geometry,device,dtype,random,shape,tensor}.cpp \
    "$root"/core/{cpu/{cpu_backend,isa,quota},text/near_names}.cpp \
    "$root"/core/sparse/{mask,product_shape,sparse_matrix,cpu/*}.cpp "$root"/tests/emulation/*.cpp; do
    if [[ $source != */simd.cpp ]]; then echo "#include \"$source\""; fi
  done >"$work/all.cpp"
  "${compiler[@]}" -c "$root/core/sparse/cpu/simd.cpp" -o "$work/simd-$1.o" &
  "${compiler[@]}" -c "$work/all.cpp" -o "$work/all-$1.o"
  wait $!
  "${compiler[@]}" -static "$work"/{all,simd}-"$1".o -o "$work/hashes-$1"
}

run_avx512() {
  install_packages bochs bochs-term bochsbios vgabios cpio xorriso
  AVX512_TIMEOUT=1800 "$root/scripts/run-on-avx512.sh" "$work/hashes-x86_64" "$layers"
}

run_neon() {
  install_packages g++-aarch64-linux-gnu qemu-user
  build_for aarch64
  qemu-aarch64 "$work/hashes-aarch64" "$layers"
}

install_packages
configure
build_for x86_64
SHFLBW_ISA=avx2 "$work/hashes-x86_64" "$layers" >"$work/avx2.txt"
for isa in "$@"; do
  case $isa in
    avx512) run_avx512 ;;
    neon) run_neon ;;
    *)
      say "Unknown instruction set '$isa'; choose avx512 or neon."
      exit 2
      ;;
  esac >"$work/$isa.txt"
  # The first line names the kernels that ran, so a fall-back to others fails too.
  sed "1s/avx2/$isa/" "$work/avx2.txt" | diff - "$work/$isa.txt"
  echo "$isa: all $(($(wc -l <"$work/$isa.txt") - 1)) layers equal those of avx2, bit for bit."
done
