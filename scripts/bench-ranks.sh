#!/usr/bin/env bash
# bench-ranks.sh RANKS CONFIG STEPS [RUN_OPTION...]: the training throughput of one-thread ranks
# against that of one process, at the same global batch. The ceiling is what as many separate runs
# would give at the pace of the fastest. The three take turns, and each figure is the best of $REPEATS (3).
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

if (($# < 3)); then
  say "Usage: $0 RANKS CONFIG STEPS [RUN_OPTION...]"
  exit 2
fi
ranks=$1
run=("$build/shflbw" run "$2" --threads 1 --device cpu --set evaluate.test=false
  --set "stages=[{type: train, steps: $3, validation: {every_epochs: 0}}]" "${@:4}")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# train NAME [LAUNCHER...]
train() {
  "${@:2}" "${run[@]}" --out "$scratch/$1" >"$scratch/$1.log" 2>&1 && return
  cat "$scratch/$1.log" >&2
  return 1
}

best_seconds() {
  grep -ho '"training_seconds": [0-9.]*' "$scratch/$1"-*/summary.json | cut -d' ' -f2 | sort -g | sed -n 1p
}

for repeat in $(seq "${REPEATS:-3}"); do
  train "alone-$repeat"
  train "ranks-$repeat" mpirun -n "$ranks"
  copies=()
  for copy in $(seq "$ranks"); do
    train "separate-$repeat-$copy" &
    copies+=($!)
  done
  for copy in "${copies[@]}"; do wait "$copy"; done
done
awk -v ranks="$ranks" -v alone="$(best_seconds alone)" -v together="$(best_seconds ranks)" \
  -v separate="$(best_seconds separate)" 'BEGIN {
    printf "1 process %.2f s, %d ranks %.2f s: %.2fx (ceiling %.2fx)\n",
      alone, ranks, together, alone / together, ranks * alone / separate
  }'
