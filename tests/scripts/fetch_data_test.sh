#!/usr/bin/env bash
# Runs scripts/fetch-data.sh on made-up archives in a local folder.
set -euo pipefail
script=$(dirname "${BASH_SOURCE[0]}")/../../scripts/fetch-data.sh
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
archives="$work/my archives" out="$work/data sets"
mkdir "$archives" "$work/bin" "$work/cifar-10-batches-bin"
trap 'echo "Failed at line $LINENO" >&2; cat "$work/log" >&2' ERR

# Stands in for curl, so that no fault in the script can reach the network.
printf '#!/bin/sh\nexit 99\n' >"$work/bin/curl"
chmod +x "$work/bin/curl"

fetch() {
  PATH=$work/bin:$PATH "$script" --from "$archives" --to "$out" "$@" 2>"$work/log"
}

# refused MESSAGE ARGUMENT...: exit status 2, that message, and nothing left behind.
refused() {
  local status=0
  fetch "${@:2}" || status=$?
  ((status == 2)) && grep -qF -- "$1" "$work/log" && [[ -z $(ls -A "$out") ]]
}

pack_text() {
  seq "$2" | gzip >"$archives/$1.gz"
}

pack_images() {
  tar -czS -f "$archives/cifar-10-binary.tar.gz" -C "$work" cifar-10-batches-bin
}

refused "train.en.gz does not exist" multi30k
refused "Unknown argument: imagenet" imagenet
for language in en de; do
  pack_text train.$language 29000
  pack_text val.$language 1014
  pack_text test_2016_flickr.$language 1000
done
refused "train.en.gz: the sha256sum is" multi30k
echo '<html>Not found</html>' >"$archives/val.de.gz"
refused "val.de.gz is damaged" --no-checksums multi30k
pack_text val.de 1013
refused "val.de.gz: the line count is 1013" --no-checksums multi30k
pack_text val.de 1014

truncate -s 30730000 "$work"/cifar-10-batches-bin/data_batch_{1..5}.bin
echo airplane >"$work/cifar-10-batches-bin/batches.meta.txt"
pack_images
refused "the md5sum is" cifar10
refused "cifar-10-binary.tar.gz is damaged" --no-checksums cifar10
truncate -s 3073 "$work/cifar-10-batches-bin/test_batch.bin"
pack_images
refused "the size of test_batch.bin is 3073" --no-checksums cifar10
truncate -s 30730000 "$work/cifar-10-batches-bin/test_batch.bin"
pack_images

fetch --no-checksums
seq 1000 | cmp - "$out/multi30k/test2016.de"
diff -r "$work/cifar-10-batches-bin" "$out/cifar10"

echo edited >"$out/multi30k/val.en"
fetch --no-checksums multi30k
grep -qx edited "$out/multi30k/val.en"
