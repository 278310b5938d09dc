#!/usr/bin/env bash
# check-sanitizers.sh [address|thread]...: runs the tests of the engine and the kernels under
# AddressSanitizer and UndefinedBehaviorSanitizer, and their concurrent calls under ThreadSanitizer.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

# build_with NAME SANITIZERS PROGRAM...
build_with() {
  build=$root/build-$1
  configure -DSHFLBW_TESTS=ON -DSHFLBW_CUDA=OFF -DSHFLBW_MPI=OFF -DCMAKE_BUILD_TYPE=Sanitized \
    -DCMAKE_CXX_FLAGS="-Og -g1 -fsanitize=$2 -fno-sanitize-recover=all"
  compile "${@:3}"
}

if (($# == 0)); then set -- address thread; fi
install_packages "${test_packages[@]}"
cd "$root"
export OMP_WAIT_POLICY=passive
for kind in "$@"; do
  case $kind in
    address)
      programs=({kernels,core,core_io,core_ops,core_sparse,layers,optim,prune}_test)
      build_with asan address,undefined "${programs[@]}"
      for program in "${programs[@]}"; do
        OMP_NUM_THREADS=2 ASAN_OPTIONS=allocator_may_return_null=1 "$build/tests/$program" --gtest_brief=1
      done
      ;;
    thread)
      build_with tsan thread kernels_test
      # It cannot see OpenMP's locks, so the test brings its own threads. Its shadow memory needs
      # fixed addresses.
      OMP_NUM_THREADS=1 setarch --addr-no-randomize "$build/tests/kernels_test" \
        --gtest_filter='*ThreadsShareAWeight*' | grep -P 'PASSED +\] [1-9]'
      ;;
    *)
      say "Unknown sanitizer '$kind'; choose address or thread."
      exit 2
      ;;
  esac
done
