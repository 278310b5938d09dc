#!/usr/bin/env bash
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

usage() {
  cat <<'TEXT'
Usage: scripts/fetch-data.sh [--to DIR] [--from DIR] [--no-checksums] [multi30k] [cifar10]

Downloads the data sets named, or both, and checks them. Their authors offer them for research.
  --to DIR        where multi30k/ and cifar10/ go (default: datasets/)
  --from DIR      takes the published archives from a local folder, with no network:
                  {train,val,test_2016_flickr}.{en,de}.gz and cifar-10-binary.tar.gz
  --no-checksums  checks line counts and sizes only
TEXT
}

multi30k_url=https://raw.githubusercontent.com/multi30k/dataset/master/data/task1/raw
# Our name, the published name, lines, and the SHA-256 of the unpacked text.
multi30k_files=(
  "train.en train.en 29000 460a15fbd157e34a7a9957ee388c1ca247fe47af3ef25fb50442af6c274e0fc6"
  "train.de train.de 29000 2c2b73fd2b548fbcde3a875e0a78d6ee94d498bfdee6bd3eae3945779e9ddf72"
  "val.en val.en 1014 1f2a23d992769b5b3d209b0a10dd0b77c08cceb1f20dfb97ed0aafa49d107227"
  "val.de val.de 1014 660e09eb7e1da2f856ea13ee5ad3cf6d36b3d5b0b733c857e94c5747a3dfc660"
  "test2016.en test_2016_flickr.en 1000 399a4382932c1aadd3ceb9bef1008d388a64c76d4ae4e9d4728c6f4301cac182"
  "test2016.de test_2016_flickr.de 1000 4be6b5b3236b79c25475c6bb829800a7ce559e9ba7a1f6c2394fe4d40be46d16"
)
cifar10_url=https://www.cs.toronto.edu/~kriz
cifar10_md5=c32a1d4ab5d03f1284b67883e8d87530
cifar10_batch_bytes=$((10000 * 3073))

refuse() {
  say "$*"
  exit 2
}

# obtain URL NAME: puts the archive at $work/NAME.
obtain() {
  if [[ -n $from ]]; then
    [[ -f $from/$2 ]] || refuse "$from/$2 does not exist. It is published at $1/$2"
    cp -- "$from/$2" "$work/$2"
    return
  fi
  command -v curl >/dev/null || refuse "curl is missing. Install it, or use --from."
  say "Downloading $1/$2"
  curl --fail --location --retry 3 --progress-bar --output "$work/$2" "$1/$2"
}

# expect NAME WHAT FOUND WANTED
expect() {
  [[ $3 == "$4" ]] || refuse "$1: $2 is $3, but the published file's is $4. Fetch it again."
}

# expect_checksum NAME PROGRAM FILE WANTED
expect_checksum() {
  if $checksums; then expect "$1" "the $2" "$("$2" <"$3" | cut -d' ' -f1)" "$4"; fi
}

fetch_multi30k() {
  local row name published lines sha256
  for row in "${multi30k_files[@]}"; do
    read -r name published lines sha256 <<<"$row"
    obtain "$multi30k_url" "$published.gz"
    gzip -dc <"$work/$published.gz" >"$1/$name" ||
      refuse "$published.gz is damaged, or is not gzip. Fetch it again."
    expect "$published.gz" "the line count" "$(grep -c '' "$1/$name")" "$lines"
    expect_checksum "$published.gz" sha256sum "$1/$name" "$sha256"
  done
}

fetch_cifar10() {
  local archive=cifar-10-binary.tar.gz batches=(data_batch_{1..5}.bin test_batch.bin) batch
  obtain "$cifar10_url" $archive
  expect_checksum $archive md5sum "$work/$archive" $cifar10_md5
  tar -xz --no-same-owner --strip-components=1 -C "$1" "${batches[@]/#/cifar-10-batches-bin/}" \
    cifar-10-batches-bin/batches.meta.txt <"$work/$archive" ||
    refuse "$archive is damaged, or is not the binary version of CIFAR-10. Fetch it again."
  for batch in "${batches[@]}"; do
    expect "$archive" "the size of $batch" "$(($(wc -c <"$1/$batch")))" $cifar10_batch_bytes
  done
}

to=$root/datasets from='' checksums=true sets=()
while (($# > 0)); do
  case $1 in
    --to | --from)
      [[ -n ${2:-} ]] || refuse "$1 needs a folder."
      if [[ $1 == --to ]]; then to=$2; else from=$2; fi
      shift
      ;;
    --no-checksums) checksums=false ;;
    multi30k | cifar10) sets+=("$1") ;;
    -h | --help) usage && exit ;;
    *) usage >&2 && refuse "Unknown argument: $1" ;;
  esac
  shift
done
if ((${#sets[@]} == 0)); then sets=(multi30k cifar10); fi

mkdir -p -- "$to"
# A set gets its final name only once it is whole and checked.
work=$(mktemp -d -- "$to/.fetch-XXXXXX")
trap 'rm -rf -- "$work"' EXIT
for set in "${sets[@]}"; do
  if [[ -e $to/$set ]]; then
    say "$to/$set exists and is left as it is. Remove it to fetch it again."
    continue
  fi
  mkdir "$work/$set"
  "fetch_$set" "$work/$set"
  mv -- "$work/$set" "$to/$set"
  say "$to/$set is ready."
done
