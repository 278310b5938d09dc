#!/usr/bin/env bash
# versions_test.sh CASE: configures the project against made-up old libraries.
# PinnedHighway needs Highway 1.2.0's source archive in $SHFLBW_TEST_HIGHWAY_ARCHIVE, or skips.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

configure() {
  cmake -S "$root" -B build -G 'Unix Makefiles' -DSHFLBW_ENGINE_ONLY=ON -DSHFLBW_CUDA=OFF "$@"
}

# refused SENTENCE CMAKE_OPTION...
refused() {
  if configure "${@:2}" >log 2>&1; then return 1; fi
  tr -s ' \n' ' ' <log | grep -F "$1"
}

# made_up HEADER MACRO_PREFIX MAJOR MINOR
made_up() {
  mkdir -p "old/$(dirname "$1")"
  printf '#define %sMAJOR %s\n#define %sMINOR %s\n' "$2" "$3" "$2" "$4" >"old/$1"
}

made_up hwy/highway.h HWY_ 0 16
old_highway=-Dhighway_INCLUDE_DIR=$scratch/old
set -x
case $1 in
  OldLibraries)
    made_up oneapi/dnnl/dnnl_version.h DNNL_VERSION_ 2 4
    refused 'needs oneDNN 2.5 or later, but found 2.4.' -Donednn_INCLUDE_DIR="$scratch/old"
    echo 'set(PACKAGE_VERSION 7.1.3)' >old/fmt-config-version.cmake
    touch old/fmt-config.cmake
    refused 'needs fmt 8 or later, but found 7.1.3.' -Dfmt_DIR="$scratch/old"
    ;;
  WrongHighwayArchive)
    refused 'could not be fetched' "$old_highway" -DSHFLBW_HIGHWAY_ARCHIVE="$scratch/other.tar.gz"
    tar czf other.tar.gz old
    refused 'has the checksum'
    ;;
  PinnedHighway)
    if [[ ! -f ${SHFLBW_TEST_HIGHWAY_ARCHIVE:-} ]]; then exit 77; fi
    configure "$old_highway" -DSHFLBW_HIGHWAY_ARCHIVE="$SHFLBW_TEST_HIGHWAY_ARCHIVE"
    make -C build/core sparse/cpu/simd.o
    grep -q highway-1.2.0/hwy/base.h build/core/CMakeFiles/shflbw_core.dir/sparse/cpu/simd.cpp.o.d
    ;;
  *) exit 2 ;;
esac
