# shellcheck shell=bash
# Sourced after common.sh by the scripts that pass other projects' libraries on.

small_opencv=${root:?}/build-opencv
# What may be passed on. GCC's runtime libraries are under its Runtime Library Exception.
allowed_libraries='^lib(OpenCL|dnnl|fmt|gomp|jpeg|png16|protobuf-lite|sentencepiece(_train)?|sharpyuv|utf8proc|webp(demux|mux)?|yaml-cpp|z|absl_\w+|stdc\+\+|gcc_s)$'
header_packages=(libcli11-dev libeigen3-dev libhwy-dev nlohmann-json3-dev)

build_small_opencv() {
  install_packages libjpeg-dev libpng-dev libwebp-dev
  if [[ ! -d $small_opencv/licences ]]; then say "Building a small OpenCV, which takes three minutes"; fi
  CMAKE_BUILD_PARALLEL_LEVEL=${CMAKE_BUILD_PARALLEL_LEVEL:-$(job_count)} \
    cmake -DPREFIX="$small_opencv" -P "$root/cmake/SmallOpenCV.cmake" >&2
}

# copy_licence FOLDER PACKAGE: Debian's file describes the whole source package. It leaves out the
# full texts of common licences, so those that cover the library itself go beside it.
copy_licence() {
  local file=/usr/share/doc/$2/copyright common=/usr/share/common-licenses
  if [[ ! -f $file ]]; then
    say "$file is missing, so that licence cannot be passed on. Build on Debian or Ubuntu, with /usr/share/doc."
    exit 1
  fi
  cp "$file" "$1/$2.txt"
  if grep -q "$common/Apache-2.0" "$file"; then cp "$common/Apache-2.0" "$1"; fi
  case $2 in
    libgomp1 | libstdc++6 | libgcc-s1) cp "$common/GPL-3" "$1" ;; # The text that the exception amends.
    libc6) cp "$common/LGPL-2.1" "$1" ;;
    libeigen3-dev) cp "$common/MPL-2.0" "$1" ;;
  esac
}

# collect_licences FOLDER LIBRARY...: of those files, and of all that is linked statically.
collect_licences() {
  local folder=$1 library name package
  mkdir -p "$folder"
  cp "$small_opencv"/licences/* "$folder"
  for package in "${header_packages[@]}"; do copy_licence "$folder" "$package"; done
  for library in "${@:2}"; do
    # auditwheel adds a hash to each name.
    name=$(basename "$library" | sed -E 's/(-[0-9a-f]{8})?\.so.*//')
    if ! grep -qP "$allowed_libraries" <<<"$name"; then
      say "$name would be passed on. If its licence allows that, list it in scripts/bundle.sh."
      exit 1
    fi
    package=$(dpkg-query --search "*-linux-gnu/$name.so.*" | head -n 1 | cut -d: -f1)
    copy_licence "$folder" "$package"
  done
}
