#!/usr/bin/env bash
# Builds dist/shflbw-gpu.tar.xz, with the CUDA program and its report, for a machine that has a GPU
# but neither root nor a network. This machine needs the CUDA Toolkit and cuDNN, and no GPU.
# Arguments go to CMake.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
# shellcheck source=scripts/bundle.sh
source "$root/scripts/bundle.sh"
build=$root/build-gpu-archive
most_bytes=40000000

install_packages xz-utils
build_small_opencv
configure -DSHFLBW_CUDA=ON -DSHFLBW_MPI=OFF -DSHFLBW_SMALL_OPENCV="$small_opencv" \
  -DCMAKE_SKIP_RPATH=ON "$@"
compile shflbw

folder=$build/shflbw-gpu
rm -rf "$folder"
mkdir -p "$folder"/{lib/glibc,libexec} "$root/dist"
strip -o "$folder/libexec/shflbw" "$build/shflbw"
cp "$root"/scripts/gpu_archive/{shflbw,report} "$root/LICENSE" "$folder"
cp "$root/scripts/gpu_report.py" "$folder/libexec"
cp -r "$root/configs" "$folder"

glibc='^(ld-linux.*|lib(c|dl|m|pthread|rt))\.so'
ldd "$build/shflbw" | grep -oP '/\S+' | while read -r library; do
  if [[ ${library##*/} =~ $glibc ]]; then
    cp "$library" "$folder/lib/glibc"
  elif [[ ${library##*/} != libcu* ]]; then
    cp "$library" "$folder/lib"
  fi
done
# NVIDIA's libraries load these, and they must be of the same release as the rest of glibc.
cp "$(dirname "$(ldd /bin/sh | grep -oP '/\S+/libc\.so\S*')")"/lib{dl.so.2,pthread.so.0,rt.so.1} "$folder/lib/glibc"
getconf GNU_LIBC_VERSION | cut -d' ' -f2 >"$folder/lib/glibc/version"
readelf --dynamic "$build/shflbw" | grep -oP 'libcu\w+\.so\.\d+' >"$folder/lib/nvidia.txt"
collect_licences "$folder/licences" "$folder"/lib/*.so*
copy_licence "$folder/licences" libc6

archive=$root/dist/shflbw-gpu.tar.xz
tar --create --xz --file "$archive" --owner 0 --group 0 --directory "$build" shflbw-gpu
if (($(stat --format %s "$archive") > most_bytes)); then
  say "$archive is larger than $((most_bytes / 1000000)) MB"
  exit 1
fi
echo "$archive"
