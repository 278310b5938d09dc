# shellcheck shell=bash
# Sourced after common.sh by the checks that work in bare Debian trees. It takes the arguments
# [--release NAME] NEW_FOLDER off the script's own, and sets `release` and `trees`.
# They need root and debootstrap. DEBIAN_MIRROR chooses a mirror.

# In a mount namespace of its own, nothing stays mounted in the trees.
if [[ -z ${SHFLBW_OWN_MOUNTS:-} ]]; then SHFLBW_OWN_MOUNTS=1 exec unshare --mount "$0" "$@"; fi

release=bookworm
if [[ ${1:-} == --release && -n ${2:-} ]]; then
  release=$2
  shift 2
fi
case $release in
  12) release=bookworm ;;
  13) release=trixie ;;
esac
if (($# == 0)) || [[ -e $1 || $1 == -* ]]; then
  say "Usage: $0 [--release 12|13|CODE_NAME] NEW_FOLDER; see the top of the script"
  exit 2
fi
trees=$(realpath -m "$1")
shift

# make_tree TREE: a minimal system with its package lists.
make_tree() {
  mkdir -p "$trees"
  debootstrap --variant=minbase "$release" "$trees/$1" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"}
  # The tree is thrown away, so no file needs to reach the disk.
  echo force-unsafe-io >"$trees/$1/etc/dpkg/dpkg.cfg.d/unsafe-io"
  chroot "$trees/$1" apt-get update -qq
}

# inside TREE FUNCTION [ARGUMENT...]: runs a function of the script there, with a bare environment.
inside() {
  local tree=$trees/$1 cache=()
  mount -t proc proc "$tree/proc"
  mount -t sysfs -o ro sysfs "$tree/sys"
  mount -t tmpfs tmpfs "$tree/dev/shm"
  mount -t devpts devpts "$tree/dev/pts"
  if [[ -n ${CCACHE_DIR:-} ]]; then
    mount --mkdir --bind "$CCACHE_DIR" "$tree/ccache"
    cache=(CCACHE_DIR=/ccache CCACHE_BASEDIR=/root CCACHE_NOHASHDIR=1)
  fi
  chroot "$tree" env -i HOME=/root PATH=/usr/sbin:/usr/bin DEBIAN_FRONTEND=noninteractive \
    "${cache[@]}" bash -euxo pipefail -c "$(declare -f "$2"); cd /root; \"\$@\"" bash "${@:2}"
}
