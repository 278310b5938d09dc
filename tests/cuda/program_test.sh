#!/usr/bin/env bash
# program_test.sh PROGRAM WithoutGpu|OnGpu: runs the build that nvcc made. 77 means skipped.
set -euo pipefail
program=$1

fail() {
  echo "$1" >&2
  exit 1
}

if [[ $2 == OnGpu ]]; then
  if ! nvidia-smi -L 2>/dev/null | grep -q '^GPU'; then
    echo "Skipped: this machine has no GPU"
    exit 77
  fi
  exec "$program" selftest --device cuda
fi

export CUDA_VISIBLE_DEVICES=-1
# This also checks the CPU loops of the ops as nvcc hands them to the host compiler.
result=$("$program" selftest --json)
[[ $result == *'"device": "cpu"'* ]] || fail "The device auto should be the CPU: $result"

status=0
message=$("$program" selftest --device cuda 2>&1) || status=$?
((status == 2)) || fail "--device cuda should be refused with status 2, not $status: $message"
grep -Eq '(no NVIDIA driver|no GPU is visible).*use the device cpu' <<<"$message" ||
  fail "The refusal should give the cause and the fix: $message"
