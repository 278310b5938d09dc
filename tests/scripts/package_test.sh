#!/usr/bin/env bash
# package_test.sh CASE BUILD: uses a finished build as other people would, outside the checkout.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
build=$2
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
set -x

few_steps=(data.limit=64 data.test_limit=32 prune.calibration_batches=1 evaluate.speed=false)

# A few steps of the installed quickstart, into run/.
run_quickstart() {
  "$1/bin/shflbw" run "$1/share/shflbw/configs/quickstart.yaml" --out run "${few_steps[@]/#/--set=}"
}

find_package() {
  cmake --install "$build" --prefix first
  mv first prefix
  if grep -rF -e "$root" -e "$scratch" prefix/lib*/cmake; then exit 1; fi
  cmake -S prefix/share/doc/shflbw/examples -B examples -DCMAKE_PREFIX_PATH="$scratch/prefix"
  cmake --build examples
  examples/search_mask
  examples/multiply
  examples/own_model own.safetensors

  local fixtures=$root/tests/fixtures sentences
  mapfile -t sentences <"$fixtures/import/marian.en"
  prefix/bin/shflbw import "$fixtures/import/marian" -o text.safetensors
  prefix/bin/shflbw translate text.safetensors <"$fixtures/import/marian.en" >expected
  examples/translate text.safetensors "${sentences[@]}" | diff - expected

  run_quickstart prefix
  prefix/bin/shflbw classify run/model.safetensors "$fixtures/images/wide.png" --top 3 |
    awk 'NR > 1 { print $2 }' >expected
  examples/classify run/model.safetensors "$fixtures/images/wide.png" | cut -f1 | diff - expected
  examples/run_config prefix/share/shflbw/configs/quickstart.yaml own_run "${few_steps[@]}"
  cmp own_run/model.safetensors run/model.safetensors
}

# Neither CMake nor the linker may ask for the image, text and YAML libraries.
engine() {
  local heavy='opencv|sentencepiece|utf8proc|yaml'
  cmake --install "$build" --prefix prefix
  cmake -S "$root/examples" -B examples -DCMAKE_PREFIX_PATH="$scratch/prefix" -DSHFLBW_ENGINE_ONLY=ON
  cmake --build examples --target multiply
  examples/multiply
  cmake -S "$root" -B from_source -DSHFLBW_ENGINE_ONLY=ON -DSHFLBW_CUDA=OFF
  ldd examples/multiply >libraries
  if grep -E "$heavy" libraries {examples,from_source}/CMakeCache.txt; then exit 1; fi
}

# Linking would build the library a second time, which scripts/check-bare-debian.sh does.
fetch_content() {
  cmake -S "$root/examples" -B examples -G 'Unix Makefiles' -DSHFLBW_REPOSITORY="$root" \
    -DFETCHCONTENT_SOURCE_DIR_SHFLBW="$root"
  cmake --build examples --target search_mask.o
  grep -F libshflbw_engine.a examples/CMakeFiles/search_mask.dir/link.txt
  grep -F libshflbw.a examples/CMakeFiles/translate.dir/link.txt
  # The consumer chose no build type, and must get fast kernels all the same.
  grep -e -O3 examples/_deps/shflbw-build/core/CMakeFiles/shflbw_core.dir/flags.make
}

debian_package() {
  if ! command -v dpkg-shlibdeps; then exit 77; fi
  cpack --config "$build/CPackConfig.cmake" -B .
  dpkg-deb --field shflbw_*.deb Depends | grep libdnnl
  dpkg-deb --extract shflbw_*.deb tree
  [[ $(tree/usr/bin/shflbw --version) == "shflbw $(dpkg-deb --field shflbw_*.deb Version)" ]]
  run_quickstart tree/usr
}

case $1 in
  FindPackage) find_package ;;
  Engine) engine ;;
  FetchContent) fetch_content ;;
  Debian) debian_package ;;
  *) exit 2 ;;
esac
