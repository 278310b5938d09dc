#!/usr/bin/env bash
# Fuzzes the file readers under AddressSanitizer and UndefinedBehaviorSanitizer:
# scripts/fuzz.sh [SECONDS [safetensors|pickle|idx|config]...]
# Only the readers are instrumented; the rest comes from the ordinary build. Corpora, and any input
# that fails, stay in build/fuzz.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

seconds=${1:-45}
readers=("${@:2}")
if ((${#readers[@]} == 0)); then readers=(safetensors pickle idx config); fi
work=$build/fuzz
flags=(-std=c++20 -O1 -gline-tables-only "-fsanitize=fuzzer,address,undefined"
  -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS -I"$build/include")

# link_fuzzer NAME SOURCE...: builds tests/fuzz/NAME_fuzzer.cpp with instrumented copies of SOURCEs.
link_fuzzer() {
  local name=$1 source objects=()
  for source in "tests/fuzz/${name}_fuzzer.cpp" tests/fuzz/exact_blocks.cpp "${@:2}"; do
    objects+=("$work/${source//\//_}.o")
    ccache clang++-19 "${flags[@]}" -c "$source" -o "${objects[-1]}"
  done
  clang++-19 "${flags[@]}" "${objects[@]}" -o "$work/$name" \
    -Wl,--allow-multiple-definition "$build"/{train/libshflbw_train,tasks/libshflbw_tasks}.a \
    "$build"/{prune/libshflbw_prune,models/libshflbw_models}.a \
    "$build"/{data/libshflbw_data,optim/libshflbw_optim,layers/libshflbw_layers}.a \
    "$build"/{core/libshflbw_core,kernels/libshflbw_kernels}.a -Wl,--as-needed -lfmt -lz -ldnnl -lyaml-cpp -lutf8proc \
    -lsentencepiece -lsentencepiece_train -lopencv_{imgcodecs,imgproc,core} -lgomp
}

# Two images of 2 x 2 pixels, laid out as tests/fuzz/idx_fuzzer.cpp expects.
idx_seed() {
  printf '\n\0\0\10\1\0\0\0\2\1\0'
  printf '\0\0\10\3\0\0\0\2\0\0\0\2\0\0\0\2abcdefgh' | "$@"
}

install_packages ccache clang-19 libclang-rt-19-dev
configure
compile shflbw
cd "$root"
for reader in "${readers[@]}"; do
  corpus=$work/$reader-corpus
  mkdir -p "$corpus"
  fuzzer=$reader
  case $reader in
    safetensors)
      fuzzer=weight_file
      cp tests/fixtures/torch/expected.safetensors "$corpus"
      for format in sparse dense; do
        "$build/shflbw" prune tests/fixtures/torch/zip.pt --sparsity 0.5 --vector 8 \
          --format $format -o "$corpus/$format.safetensors" >/dev/null
      done
      ;;
    pickle)
      fuzzer=weight_file
      cp tests/fixtures/torch/*.pt "$corpus"
      ;;
    idx)
      idx_seed cat >"$corpus/plain"
      idx_seed gzip >"$corpus/gzipped"
      ;;
    config) cp --parents configs/*/*.yaml "$corpus" ;;
    *)
      say "Unknown reader '$reader'; choose from safetensors, pickle, idx and config."
      exit 2
      ;;
  esac
  case $fuzzer in
    weight_file) link_fuzzer "$fuzzer" core/io/*.cpp core/sparse/{mask,sparse_matrix}.cpp kernels/cpu/int8/byte_weights.cpp models/name_map.cpp ;;
    idx) link_fuzzer "$fuzzer" data/images/idx.cpp ;;
    config) link_fuzzer "$fuzzer" tasks/config/*.cpp {train,tasks}/*/*_config.cpp data/text/decode.cpp ;;
  esac
  (cd "$work" && "./$fuzzer" -max_total_time="$seconds" -timeout=20 -rss_limit_mb=4096 "$corpus")
done
