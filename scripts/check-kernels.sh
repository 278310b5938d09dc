#!/usr/bin/env bash
# check-kernels.sh [--short] [avx512|avx512-vnni|neon|neon-dot]...: runs the f32 and int8 kernels of
# the instruction sets that this machine may lack, and compares a hash of each result with that of
# its own AVX2 kernels. AVX-512 runs on Bochs, and NEON is cross-compiled and runs on qemu-user.
# --short takes 100 random layers of each type in place of 2,000. It needs an x86-64 Debian with
# AVX2, and installs what is missing.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

layers=2000
if [[ ${1:-} == --short ]]; then
  layers=100
  shift
fi
if (($# == 0)); then set -- avx512 avx512-vnni neon neon-dot; fi
work=$build/kernel-hashes
mkdir -p "$work"

# build_for ARCHITECTURE: a static program of the kernels alone, with the product's optimisation.
build_for() {
  local compiler=("$1-linux-gnu-g++" -std=c++20 -O3 -DNDEBUG -fno-math-errno -fno-trapping-math
    -ffp-contract=fast -fopenmp -DFMT_HEADER_ONLY -I"$build/include" -I"$root/tests"
    -isystem /usr/include/eigen3)
  if command -v ccache >/dev/null; then compiler=(ccache "${compiler[@]}"); fi
  local source
  for source in "$root"/kernels/{*,cpu/*,cpu/*/*}.cpp "$root"/core/{device,random,tensor}.cpp \
    "$root"/core/cpu/{address_space,cpu_backend,parallel,quota}.cpp \
    "$root"/core/text/{format,near_names}.cpp \
    "$root"/core/sparse/{cpu_kernel,mask,product_checks,sparse_matrix,training_kernel}.cpp \
    "$root"/tests/emulation/*.cpp; do
    if [[ $source != */simd.cpp ]]; then echo "#include \"$source\""; fi
  done >"$work/all.cpp"
  "${compiler[@]}" -c "$root/kernels/cpu/simd.cpp" -o "$work/simd-$1.o" &
  "${compiler[@]}" -c "$work/all.cpp" -o "$work/all-$1.o"
  "${compiler[@]}" -c "$root/core/cpu/decoding/decoding.cpp" -o "$work/decoding-$1.o"
  wait $!
  "${compiler[@]}" -static "$work"/{all,decoding,simd}-"$1".o -o "$work/hashes-$1"
}

# run_on_bochs PROCESSOR_MODEL
run_on_bochs() {
  install_packages bochs bochs-term bochsbios vgabios cpio xorriso
  AVX512_MODEL=$1 AVX512_TIMEOUT=1800 "$root/scripts/run-on-avx512.sh" "$work/hashes-x86_64" "$layers"
}

# run_on_qemu PROCESSOR_MODEL
run_on_qemu() {
  install_packages g++-aarch64-linux-gnu qemu-user
  if [[ -z ${has_arm_build:-} ]]; then build_for aarch64; fi
  has_arm_build=yes
  qemu-aarch64 -cpu "$1" "$work/hashes-aarch64" "$layers"
}

install_packages
configure
build_for x86_64
SHFLBW_ISA=avx2 SHFLBW_DOT_PRODUCT=0 "$work/hashes-x86_64" "$layers" >"$work/avx2.txt"
for isa in "$@"; do
  case $isa in
    avx512) run_on_bochs corei7_skylake_x ;;
    avx512-vnni) run_on_bochs corei7_icelake_u ;;
    neon) run_on_qemu cortex-a72 ;;
    neon-dot) run_on_qemu cortex-a76 ;;
    *)
      say "Unknown instruction set '$isa'; choose avx512, avx512-vnni, neon or neon-dot."
      exit 2
      ;;
  esac >"$work/$isa.txt"
  # The first line names the kernels that ran, so a fall-back to others fails too.
  sed "1s/avx2/$isa/" "$work/avx2.txt" | diff - "$work/$isa.txt"
  echo "$isa: all $(($(wc -l <"$work/$isa.txt") - 1)) layers equal those of avx2, bit for bit."
done
