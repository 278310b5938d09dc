#!/usr/bin/env bash
# Runs an x86-64 Linux program on an emulated AVX-512 processor (Bochs: one core, no network).
#
#   run-on-avx512.sh [NAME=VALUE...] PROGRAM [ARGUMENT...]
#
# The program's stdout, stderr and exit status become the script's, once it has ended. Status 124 is
# a timeout and 125 a failure of the emulation. The program may be static or dynamic: what ldd lists
# goes with it. It sees no other file of the host, and of the environment only the NAME=VALUE pairs.
#
# Needs Debian 12 and: apt-get install --no-install-recommends bochs bochs-term bochsbios vgabios \
#                                                              cpio xorriso gcc libc6-dev
# The first run downloads a kernel and a boot loader and unpacks them into the cache.
set -euo pipefail

cache=${AVX512_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/run-on-avx512}
model=${AVX512_MODEL:-corei7_skylake_x}  # See `bochs --help cpu`.
seconds=${AVX512_TIMEOUT:-280}

die() { echo "run-on-avx512: $*" >&2; exit 125; }

environment=()
while [[ ${1:-} =~ ^[A-Za-z_][A-Za-z0-9_]*= ]]; do environment+=("$1"); shift; done
[[ -f ${1:-} && -x $1 ]] || die "usage: $0 [NAME=VALUE...] PROGRAM [ARGUMENT...]"
program=$1
shift
for tool in bochs-bin cpio xorriso gcc; do
  command -v $tool >/dev/null || die "$tool is missing; see the top of this script"
done

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'die "line $LINENO failed"' ERR

fetch_boot_files() {
  local kernel deb
  kernel=$(apt-cache depends linux-image-cloud-amd64 | awk '/Depends:/ { print $2 }')
  mkdir -p "$work/debs" "$cache"
  (cd "$work/debs" && apt-get download "$kernel" isolinux syslinux-common) >"$work/apt.log" 2>&1 ||
    die "cannot download the kernel: $(cat "$work/apt.log")"
  for deb in "$work"/debs/*.deb; do dpkg-deb -x "$deb" "$work/debs"; done
  cp "$work"/debs/usr/lib/{ISOLINUX/isolinux.bin,syslinux/modules/bios/ldlinux.c32} "$cache"
  cp "$work"/debs/boot/vmlinuz-* "$cache/vmlinuz"
}

# Serial ports: 0 is the kernel's log, 1 stdout, 2 stderr and 3 the exit status.
build_init() {
  gcc -O1 -static -s -o "$1" -x c - <<'C'
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/reboot.h>
#include <sys/wait.h>
#include <termios.h>
#include <unistd.h>

static int open_port(const char* path) {
  struct termios mode;
  int port = open(path, O_WRONLY | O_NOCTTY | O_CLOEXEC);
  tcgetattr(port, &mode);
  cfmakeraw(&mode);
  cfsetspeed(&mode, B115200);
  tcsetattr(port, TCSANOW, &mode);
  return port;
}

static char** read_words(const char* path) {
  static char* words[4096];
  static int count;
  char** first = words + count;
  FILE* file = fopen(path, "r");
  for (size_t size = 0; count < 4094 && getdelim(&words[count], &size, 0, file) > 0; size = 0) ++count;
  words[count++] = NULL;
  fclose(file);
  return first;
}

int main(void) {
  mount("dev", "/dev", "devtmpfs", 0, NULL);
  mount("proc", "/proc", "proc", 0, NULL);
  mount("sys", "/sys", "sysfs", 0, NULL);
  int ports[] = {open_port("/dev/ttyS1"), open_port("/dev/ttyS2"), open_port("/dev/ttyS3")};
  int status = 125 << 8;
  // This also asks whether the kernel saves the registers. If not, programs quietly fall back.
  if (!__builtin_cpu_supports("avx512f")) {
    dprintf(ports[1], "run-on-avx512: the guest has no AVX-512\n");
  } else {
    pid_t child = fork();
    if (child == 0) {
      char** arguments = read_words("/arguments");
      dup2(open("/dev/null", O_RDONLY), 0);
      dup2(ports[0], 1);
      dup2(ports[1], 2);
      execve(arguments[0], arguments, read_words("/environment"));
      perror(arguments[0]);
      _exit(126);
    }
    waitpid(child, &status, 0);
  }
  dprintf(ports[2], "%d\n", WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status));
  for (int i = 0; i < 3; ++i) tcdrain(ports[i]);
  return reboot(RB_POWER_OFF);
}
C
}

[[ -f $cache/vmlinuz ]] || fetch_boot_files

root=$work/root
name=/bin/$(basename "$program")
mkdir -p "$root"/{bin,dev,proc,sys,tmp} "$work/cd"
build_init "$root/init"
cp "$program" "$root$name"
search=/lib
for library in $(ldd "$program" 2>/dev/null | grep -o '/[^ ]*' || true); do
  if [[ $library == */ld-linux* ]]; then cp -L --parents "$library" "$root"
  else install -D -t "$root$search" "$library"; fi
done
printf '%s\0' "$name" "$@" >"$root/arguments"
printf '%s\0' "${environment[@]}" "LD_LIBRARY_PATH=$search" >"$root/environment"
(cd "$root" && find . | cpio --quiet -o -H newc) >"$work/cd/initrd"

# The features under clearcpuid are off as a precaution.
cp "$cache"/{vmlinuz,isolinux.bin,ldlinux.c32} "$work/cd"
cat >"$work/cd/isolinux.cfg" <<CFG
default linux
label linux
  kernel vmlinuz
  append initrd=initrd console=ttyS0,115200 quiet panic=-1 reboot=t nokaslr mitigations=off clearcpuid=xsaves,xsavec,pku,fsrm cryptomgr.notests init_on_alloc=0
CFG
cd "$work"
xorriso -as mkisofs -quiet -o cd.iso -b isolinux.bin -no-emul-boot -boot-load-size 4 \
  -boot-info-table cd 2>/dev/null

cat >bochsrc <<RC
memory: guest=1024, host=1024
cpu: model=$model, count=1, ips=50000000, reset_on_triple_fault=0
clock: sync=none
romimage: file=/usr/share/bochs/BIOS-bochs-latest, options=fastboot
vgaromimage: file=/usr/share/bochs/VGABIOS-lgpl-latest
ata0-master: type=cdrom, path=cd.iso, status=inserted
boot: cdrom
display_library: term
speaker: enabled=0
sound: driver=dummy
com1: enabled=1, mode=file, dev=console
com2: enabled=1, mode=file, dev=stdout
com3: enabled=1, mode=file, dev=stderr
com4: enabled=1, mode=file, dev=status
log: bochs.log
panic: action=fatal
error: action=ignore
RC
touch console stdout stderr status
printf 'continue\nquit\n' >commands  # Debian's Bochs starts in its debugger.
ended=0
TERM=dumb timeout --foreground -s KILL "$seconds" bochs-bin -q -f bochsrc -rc commands \
  </dev/null >bochs.out 2>&1 || ended=$?

cat stdout
cat stderr >&2
[[ -s status ]] && exit "$(<status)"
tail -n 20 console bochs.out bochs.log >&2 || true
((ended == 137)) && { echo "run-on-avx512: no end after $seconds s" >&2; exit 124; }
die "the guest stopped without an exit status"
