#!/usr/bin/env bash
# Each folder includes only those before it, and only app/ and its tests include app/.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

status=0
# forbid FOLDER... -- INCLUDED
forbid() {
  if grep -rnE "#include <shflbw/(${*: -1})/" "${@:1:$#-2}"; then status=1; fi
}

order=(kernels core layers optim prune models data tasks train api app)
for ((i = 0; i + 1 < ${#order[@]}; ++i)); do
  later=$(IFS='|' && echo "${order[*]:i+1}")
  forbid "${order[i]}" -- "$later"
done
forbid onnx -- "$(IFS='|' && echo "${order[*]:1}")"
forbid "${order[@]}" -- onnx
forbid bench examples python -- app
for folder in tests/*/; do
  if [[ $folder != tests/app/ ]]; then forbid "$folder" -- app; fi
done
exit $status
