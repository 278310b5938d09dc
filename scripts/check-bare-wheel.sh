#!/usr/bin/env bash
# check-bare-wheel.sh [--release 12|13|CODE_NAME] NEW_FOLDER WHEEL [GPU_ARCHIVE]: installs the wheel
# in a bare Debian tree, and runs the README's example there at a small size. It starts the archive
# before anything is installed, and again beside PyTorch. Needs root and debootstrap.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
# shellcheck source=scripts/bare_tree.sh
source "$root/scripts/bare_tree.sh"

# The arguments are settings for the environment.
follow_readme() {
  export "${@?}"
  if [[ -d shflbw-gpu ]]; then grep 'libcudnn.so.9 cannot be found' <(shflbw-gpu/report 2>&1); fi
  apt-get install -qq -y --no-install-recommends python3-venv
  python3 -m venv venv
  PATH=/root/venv/bin:$PATH
  pip install --quiet --no-compile ./shflbw-*.whl
  shflbw selftest --only kernels
  pip install --quiet --no-compile "$(echo ./shflbw-*.whl)[hub]"
  grep -h '.\{60\}' /usr/share/common-licenses/{Apache-2.0,MPL-2.0} >sentences.txt
  bash -c "$EXAMPLE --steps 10"
  test -s fast/fast.onnx
  if [[ -d shflbw-gpu ]]; then
    shflbw-gpu/shflbw selftest --only kernels
    grep -i driver <(shflbw-gpu/report 2>&1)
  fi
}

make_tree wheel
cp "$1" "$trees/wheel/root"
if [[ -n ${2:-} ]]; then tar --extract --file "$2" --directory "$trees/wheel/root"; fi
# It reaches the network as this machine does.
cp /etc/hosts "$trees/wheel/etc"
cp /etc/ssl/certs/ca-certificates.crt "$trees/wheel/root"
mapfile -t settings < <(env | grep '^HF_HUB_' || true)
inside wheel follow_readme {SSL_CERT_FILE,PIP_CERT}=/root/ca-certificates.crt "${settings[@]}" \
  EXAMPLE="$(grep '^python -m shflbw.hub' "$root/README.md")"
say "All passed. $trees can be removed."
